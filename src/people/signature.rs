//! Checks an approver's signature, as `ssh-keygen -Y sign` makes it.

use super::{credential::Credential, file::People, identify::Person};
use base::error::Result;
use rpc::approvals::NAMESPACE;
use ssh_key::{Certificate, PublicKey, SshSig};

const BEGIN: &str = "-----BEGIN SSH SIGNATURE-----";
const END: &str = "-----END SSH SIGNATURE-----";
const LINE_LENGTH: usize = 70;
/// A signature by a certificate with two RSA keys of 16,384 bits is smaller.
const MAX_BYTES: usize = 16 << 10;

pub struct Signature {
    parsed: SshSig,
    /// The signature as ssh-keygen writes it.
    pub armored: String,
}

/// A good signature.
pub struct Signed {
    pub person: Person,
    pub credential: Credential,
    /// The very bytes that were signed.
    pub text: String,
}

impl Signature {
    /// Finds the signature in a text, however a chat or a mail has broken its lines.
    pub fn parse(text: &str) -> Result<Self> {
        let Some((body, _)) = text.split_once(BEGIN).and_then(|(_, rest)| rest.split_once(END))
        else {
            bail!("this is not a signature, which begins with {BEGIN} and ends with {END}");
        };
        if body.len() > MAX_BYTES {
            bail!("a signature is limited to {} KiB", MAX_BYTES >> 10);
        }
        let body = Vec::from_iter(body.chars().filter(|c| !c.is_whitespace()));
        let lines = body.chunks(LINE_LENGTH).map(|line| String::from_iter(line) + "\n");
        let armored = format!("{BEGIN}\n{}{END}\n", String::from_iter(lines));
        match SshSig::from_pem(&armored) {
            // ssh-keygen would not accept a signature over a reserved field.
            Ok(parsed) if parsed.reserved().is_empty() => Ok(Self { parsed, armored }),
            _ => bail!("the signature is damaged, or of an unknown kind"),
        }
    }

    /// Checks that a person has signed `text`. `now` is in seconds since the Unix epoch.
    pub fn verify(&self, text: &str, people: &People, now: i64) -> Result<Signed> {
        if self.parsed.namespace() != NAMESPACE {
            bail!("the signature is for another purpose; sign with `-n {NAMESPACE}`");
        }
        let credential = Credential::of(self.parsed.public_key());
        let Some(person) = people.identify(&credential)? else {
            bail!("{}", People::why_unknown(&credential));
        };
        credential.certificate().map_or(Ok(()), |certificate| check(certificate, now))?;
        let (signature, key) = (&self.parsed, credential.key().clone());
        let by_key = SshSig::new(
            key.clone(),
            NAMESPACE,
            signature.hash_alg(),
            signature.signature().clone(),
        );
        let is_signed = |text: &String| {
            let key = PublicKey::from(key.clone());
            by_key
                .as_ref()
                .is_ok_and(|by_key| key.verify(NAMESPACE, text.as_bytes(), by_key).is_ok())
        };
        let text = as_people_save_it(text).find(is_signed).ok_or_else(|| {
            error!(
                "the signature is not over this request's text, as `sessionctl request` prints it"
            )
        })?;
        Ok(Signed { person, credential, text })
    }
}

/// What sshd would check of a certificate in a login.
fn check(certificate: &Certificate, now: i64) -> Result<()> {
    if certificate.verify_signature().is_err() || !certificate.cert_type().is_user() {
        bail!("its authority has not signed this as a user's certificate");
    }
    if !(certificate.valid_after()..certificate.valid_before()).contains(&now.unsigned_abs()) {
        bail!("the certificate has expired, or is not valid yet");
    }
    // A certificate that is only good for one command, or from one address, must not do more here.
    if !certificate.critical_options().is_empty() {
        bail!("the certificate has critical options, which a signature cannot meet");
    }
    Ok(())
}

/// An editor may drop the last newline, end lines with CRLF, and add a byte-order mark.
fn as_people_save_it(text: &str) -> impl Iterator<Item = String> {
    let texts = [text, text.trim_end()].into_iter();
    let texts = texts.flat_map(|text| [text.into(), text.replace('\n', "\r\n")]);
    texts.flat_map(|text| [text.clone(), format!("\u{feff}{text}")])
}
