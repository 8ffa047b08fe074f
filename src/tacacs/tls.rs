//! TLS for TACACS+ (RFC 9887): verifies servers, and explains failures in plain words.

use super::secret_file::load_secret;
use base::{
    error::{Context, Result},
    file,
};
use daemon_config::authd::TlsConfig;
use std::{io, path::Path, sync::Arc};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        self, AlertDescription, CertRevocationListError, CertificateError, ClientConfig,
        DigitallySignedStruct, RootCertStore, SignatureScheme,
        client::{
            VerifierBuilderError, WebPkiServerVerifier,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
            verify_server_name,
        },
        crypto::CryptoProvider,
        pki_types::{
            CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
            pem::PemObject,
        },
        server::ParsedCertificate,
    },
};

const SUPPORTED: &str =
    "RSA of 2048 bits or more, P-256, P-384 and Ed25519 work, and P-521 does not";
const VERSION_1: &str = "it is an X.509 version 1 certificate; issue it again with a subjectAltName, which makes it version 3";

pub fn name(tls: &TlsConfig, host: &str) -> Result<ServerName<'static>> {
    let name = tls.server_name.as_deref().unwrap_or(host);
    ServerName::try_from(name.to_owned()).context(format_args!("server_name {name}"))
}

pub fn connector(tls: &TlsConfig) -> Result<TlsConnector> {
    #[allow(deprecated, reason = "ring has no post-quantum exchange, but builds for any switch")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier::new(tls, provider.clone())?;
    // The parser's own message could quote a line of the key.
    let key = load_secret(&tls.key_file, |text| {
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| error!("there is no unencrypted PEM private key in it"))
    })?;
    if provider.key_provider.load_private_key(key.clone_key()).is_err() {
        return Err(error!("this kind of key is not supported: {SUPPORTED}").in_file(&tls.key_file));
    }
    let config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .context("TLS")?
        // rustls calls any custom verifier dangerous. This one delegates to the standard one.
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_auth_cert(load_pem(&tls.cert_file, "certificate")?, key)
        .map_err(|fault| match fault {
            rustls::Error::InvalidCertificate(fault) => {
                error!("{}", about_certificate(&fault)).in_file(&tls.cert_file)
            }
            _ => error!("{} does not go with {}", tls.key_file.display(), tls.cert_file.display()),
        })?;
    Ok(Arc::new(config).into())
}

fn parse_all<T: PemObject>(text: &str) -> Result<Vec<T>> {
    T::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().context("not PEM")
}

/// Reads a file that must have at least one item. `kind` names the item in the error.
fn load_pem<T: PemObject>(path: &Path, kind: &str) -> Result<Vec<T>> {
    file::load(path, |text| match parse_all(text)? {
        items if items.is_empty() => bail!("there is no PEM {kind} in it"),
        items => Ok(items),
    })
}

/// Makes the standard checks, and also trusts a server whose own certificate is in `ca_file`.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl Verifier {
    fn new(tls: &TlsConfig, provider: Arc<CryptoProvider>) -> Result<Self> {
        let trusted: Vec<CertificateDer> = load_pem(&tls.ca_file, "certificate")?;
        let mut roots = RootCertStore::empty();
        for certificate in &trusted {
            let added = roots.add(certificate.clone());
            added.map_err(|fault| error!("{}", explain(&fault)).in_file(&tls.ca_file))?;
        }
        // Of two revocation lists from one issuer the first counts, so `crl_file` goes first.
        let mut lists = match &tls.crl_file {
            Some(path) => load_pem(path, "revocation list")?,
            None => Vec::new(),
        };
        lists.extend(file::load(&tls.ca_file, parse_all::<CertificateRevocationListDer>)?);
        let mut builder =
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider).with_crls(lists);
        if tls.crl_file.is_none() {
            // A CA bundle may have revocation lists for only some of its authorities.
            builder = builder.allow_unknown_revocation_status();
        }
        let usual = builder.build().map_err(|fault| {
            let why = match fault {
                VerifierBuilderError::InvalidCrl(fault) => about_revocation_list(&fault),
                other => other.to_string(),
            };
            error!("{why}").in_file(tls.crl_file.as_ref().unwrap_or(&tls.ca_file))
        })?;
        Ok(Self { usual, trusted })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        stapled: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.usual.verify_server_cert(certificate, chain, name, stapled, now) {
            // `openssl req -x509` marks a self-signed certificate as a CA. The library reports that
            // only after it has checked the dates, so they are known to be valid here.
            Err(rustls::Error::InvalidCertificate(fault))
                if is_opaque_error(&fault, "CaUsedAsEndEntity")
                    && self.trusted.iter().any(|trusted| trusted[..] == certificate[..]) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// Matches an error by name, since rustls passes on some webpki errors as opaque values.
fn is_opaque_error(fault: &CertificateError, name: &str) -> bool {
    matches!(fault, CertificateError::Other(other) if format!("{other:?}").contains(name))
}

/// Describes a connection error. An unexpected EOF is assumed to come from the TLS handshake.
pub fn describe(error: &io::Error) -> String {
    // Some servers send no alert.
    if error.kind() == io::ErrorKind::UnexpectedEof {
        return format!(
            "the server hung up in the TLS handshake; it must speak TLS 1.3 on this port, and as its key, {SUPPORTED}"
        );
    }
    error.get_ref().and_then(|cause| cause.downcast_ref()).map_or(error.to_string(), explain)
}

fn explain(fault: &rustls::Error) -> String {
    use AlertDescription as Alert;
    match fault {
        rustls::Error::InvalidCertificate(fault) => {
            format!("invalid peer certificate: {}", about_certificate(fault))
        }
        rustls::Error::InvalidCertRevocationList(fault) => about_revocation_list(fault),
        rustls::Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) => {
            format!("the server has no TLS algorithm in common with us; as its key, {SUPPORTED}")
        }
        rustls::Error::AlertReceived(Alert::ProtocolVersion)
        | rustls::Error::PeerIncompatible(_) => "the server does not speak TLS 1.3".into(),
        rustls::Error::AlertReceived(Alert::UnknownCA) => {
            "the server does not trust the authority that issued cert_file".into()
        }
        rustls::Error::AlertReceived(Alert::CertificateExpired) => {
            "the server says that cert_file has expired".into()
        }
        rustls::Error::AlertReceived(Alert::CertificateRevoked) => {
            "the server says that cert_file has been revoked".into()
        }
        rustls::Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRequired
            | Alert::DecryptError,
        ) => "the server does not accept cert_file".into(),
        rustls::Error::InvalidMessage(_) => "the reply is not TLS; check the port".into(),
        other => other.to_string(),
    }
}

fn about_certificate(fault: &CertificateError) -> String {
    match fault {
        CertificateError::Revoked => "it has been revoked".into(),
        CertificateError::UnknownRevocationStatus => {
            "crl_file lacks the list of an authority in its chain".into()
        }
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "no authority in ca_file has issued it; if it is self-signed, put it in ca_file".into()
        }
        CertificateError::UnsupportedSignatureAlgorithmContext { .. }
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            format!("its issuer's key or hash is not supported: {SUPPORTED}; nor does SHA-1")
        }
        CertificateError::BadEncoding => "it is not a well-formed X.509 certificate".into(),
        _ if is_opaque_error(fault, "UnsupportedCertVersion") => VERSION_1.into(),
        _ if is_opaque_error(fault, "CaUsedAsEndEntity") => {
            "it is self-signed or an authority's own; to trust it, put it in ca_file".into()
        }
        other => other.to_string(),
    }
}

fn about_revocation_list(fault: &CertRevocationListError) -> String {
    let why = match fault {
        CertRevocationListError::BadSignature => "its issuer has not signed it",
        CertRevocationListError::IssuerInvalidForCrl => "its issuer's keyUsage lacks cRLSign",
        _ => "it must be a complete version 2 list with a CRL number, from the issuer itself",
    };
    format!("the revocation list cannot be used: {why}")
}
