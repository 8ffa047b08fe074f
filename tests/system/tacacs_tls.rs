//! Which TLS certificates are accepted, and the error messages for the others.

use crate::{
    host::{AUTHD_CONFIG, Host, SUPPORT},
    tacacs::{session, tls_table},
};

const P256: &str = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
const P521: &str = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-521";
const LEAF: &str = "-addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key";

/// Makes /root/tls afresh, and runs `script` there.
fn make_certificates(host: &Host, script: &str) {
    let make = format!("rm -rf /root/tls; {SUPPORT}/certificates.sh /root/tls; cd /root/tls");
    host.root(&format!("set -e; {make}; {script}")).ok();
}

fn issue(name: &str, options: &str) -> String {
    let subject = "-subj /CN=localhost -addext subjectAltName=DNS:localhost";
    format!("openssl req -x509 -keyout {name}.key -out {name}.pem {subject} {options}")
}

fn issue_version_1(name: &str) -> String {
    // Since OpenSSL 3.2, only `req -x509v1` makes a version 1 certificate.
    let request = format!("openssl req -new {P256} -keyout {name}.key -subj /CN=localhost");
    let issuer = format!("-CA ca.pem -CAkey ca.key -out {name}.pem");
    format!(
        "{request} -x509v1 -config /dev/null {issuer} || {request} | openssl x509 -req {issuer}"
    )
}

fn serve(host: &Host, port: u16) -> impl Sized {
    host.server(&format!("python3 {SUPPORT}/tacacs_server.py 127.0.0.1 {port} /root/tls"))
}

#[test]
fn a_revoked_server_is_refused_without_a_restart() {
    let host = host!(Host::bare());
    let settings = r"[ca]\ndefault_ca = it\n[it]\ndatabase = index\ncrlnumber = number\n";
    make_certificates(&host, &format!("printf '{settings}' >ca.cnf; : >index; echo 01 >number"));
    let ca = "cd /root/tls; openssl ca -config ca.cnf -cert ca.pem -keyfile ca.key -md sha256";
    let publish = format!("{ca} -gencrl -crldays 2 -out new.pem && mv new.pem crl.pem");
    host.root(&publish).ok();
    let _server = serve(&host, 300);
    let table = tls_table("localhost", "/root/tls");
    host.write(AUTHD_CONFIG, format!("{table}crl_file = '/root/tls/crl.pem'"));
    host.start_daemon("");
    session(&host, "/bin/true").ok();

    host.root(&format!("{ca} -revoke server.pem && {publish}")).ok();
    host.wait_for("grep 'reloaded the TACACS+' /var/log/authd.log");
    session(&host, "true").fails(125, "invalid peer certificate: it has been revoked");

    host.stop_daemon("TERM");
    host.write(AUTHD_CONFIG, &table);
    host.root("cd /root/tls; cat crl.pem >>ca.pem").ok();
    host.start_daemon("");
    session(&host, "true").fails(125, "it has been revoked");

    host.stop_daemon("TERM");
    host.write(AUTHD_CONFIG, format!("{table}crl_file = '/root/tls/client.pem'"));
    host.root("session-authd").fails(1, "client.pem: there is no PEM revocation list in it");
}

#[test]
fn an_unusual_server_certificate_works_or_its_fault_is_named() {
    let host = host!(Host::bare());
    let trusted = "cat server.pem >>ca.pem";
    let by_p521 = format!(
        "{}; {}",
        issue("big", P521),
        issue("server", &format!("{P256} {}", LEAF.replace("ca.", "big.")))
    );
    let cases = [
        (format!("{}; {trusted}", issue("server", P256)), "localhost", None),
        (format!("{}; {trusted}", issue("server", P256)), "127.0.0.1", Some("not valid for name")),
        (issue("server", P256), "localhost", Some("it is self-signed")),
        (issue_version_1("server"), "localhost", Some("it is an X.509 version 1 certificate")),
        (issue("server", &format!("{P521} {LEAF}")), "localhost", Some("P-521 does not")),
        (format!("{by_p521}; cat big.pem >>ca.pem"), "localhost", Some("P-521 does not")),
    ];
    for ((script, name, fault), port) in cases.into_iter().zip(300..) {
        make_certificates(&host, &script);
        let _server = serve(&host, port);
        host.write(AUTHD_CONFIG, tls_table(&format!("{name}:{port}"), "/root/tls"));
        host.start_daemon("");
        match fault {
            None => session(&host, "forbidden").fails(126, "denied by policy: not here"),
            Some(fault) => session(&host, "true").fails(125, fault),
        }
        host.stop_daemon("TERM");
    }
}

#[test]
fn the_fault_of_an_unusual_client_certificate_is_named_at_the_start() {
    let host = host!(Host::bare());
    host.write(AUTHD_CONFIG, tls_table("localhost", "/root/tls"));
    for (script, fault) in [
        (issue_version_1("client"), "client.pem: it is an X.509 version 1 certificate"),
        (
            issue("client", &format!("{P521} {LEAF}")),
            "client.key: this kind of key is not supported",
        ),
        ("cp server.key client.key".into(), "client.key does not go with"),
    ] {
        make_certificates(&host, &script);
        host.root("session-authd").fails(1, fault);
    }
}
