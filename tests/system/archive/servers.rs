//! The archive on real MinIO and SeaweedFS, with object lock and the manual's policies.

use super::{faults, log_in, recording_host, ship};
use crate::{
    host::{AUTHD_CONFIG, Host, Ran, SUPPORT},
    storage::{self, MC, Storage, TABLE, URL, as_account, give_host_credentials},
};

fn as_auditor(host: &Host, arguments: &str) -> Ran {
    host.root(&format!(
        "{} sessionctl {arguments} --archive {URL} --authd-config /tmp/empty.toml",
        as_account("auditor")
    ))
}

/// Sends a request with the host's credentials, as root on that host could. Returns the status.
fn as_root_of_the_host(host: &Host, options: &str, key: &str) -> String {
    let sign = "--aws-sigv4 aws:amz:us-east-1:s3 --user host:host-secret-key -H x-amz-content-sha256:UNSIGNED-PAYLOAD";
    let digest = "-H content-md5:$(openssl md5 -binary /tmp/forged | base64)";
    host.root(&format!("curl -so /dev/null -w %{{http_code}} {sign} {digest} {options} http://127.0.0.1:9000/audit/fleet/{key}")).out
}

fn what_was_shipped_cannot_be_changed_or_hidden(server: &Storage) {
    let host = host!(recording_host(TABLE));
    server.set_up(&host);
    let id = log_in(&host, "netop", "/bin/echo genuine; forbidden x");
    ship(&host);
    let doctor = host.root("sessionctl doctor; sessionctl doctor").out;
    assert_eq!(
        doctor.matches("cannot read, list, delete, or write for another host").count(),
        2,
        "{doctor}"
    );
    assert!(faults(&as_auditor(&host, "verify --json")).is_empty());
    assert_eq!(faults(&as_auditor(&host, "verify --json --retention-days 500")), ["retention"]);
    host.root(&format!("{} sessionctl log --archive {URL} --host sandbox", as_account("host")))
        .fails(1, "status 403");

    // An outage loses nothing, and a request whose answer was lost is not stored twice.
    server.kill(&host);
    log_in(&host, "netop", "/bin/echo meanwhile; head -c 2500000 /dev/urandom | base64");
    let failed = host.root("sessionctl archive run --once; sessionctl status >&2; false");
    failed.fails(1, "127.0.0.1:9000");
    assert!(!failed.err.contains("secret-key") && !failed.err.contains("X-Amz"));
    server.start(&host);
    host.root("cp -a /var/lib/session-wrapper/archive /tmp/before").ok();
    let forget =
        "strace -f -o /dev/null -e inject=linkat:signal=KILL sessionctl archive run --once";
    host.wait_for(&format!("{forget}; [ $? = 137 ]"));
    host.root("cmp {/tmp/before,/var/lib/session-wrapper/archive}/batch").ok();
    ship(&host);
    let versions = host
        .root(&format!("{MC} ls -r --versions --json store/audit | jq -r .key | sort | uniq -d"));
    assert_eq!(versions.ok(), "");
    assert_eq!(as_auditor(&host, "log --command echo").ok().lines().count(), 2);

    let keys = host.root(&format!("{MC} ls -r --json store/audit/fleet/ | jq -r .key | grep -e _0000000001_ -e {id}/000000000000-"));
    host.root("echo '{}' | gzip >/tmp/forged").ok();
    assert_eq!(as_root_of_the_host(&host, "-T /tmp/forged", "other/log/x"), "403");
    for key in keys.ok().lines() {
        assert_eq!(
            ["-X GET", "-X DELETE"].map(|method| as_root_of_the_host(&host, method, key)),
            ["403"; 2]
        );
        assert_eq!(as_root_of_the_host(&host, "-T /tmp/forged", key), "200");
        host.root(&format!("{MC} rm store/audit/fleet/{key}")).ok();
    }
    assert_eq!(keys.out.lines().count(), 2);
    assert!(as_auditor(&host, "log --command echo").ok().contains("echo genuine"));
    assert!(as_auditor(&host, &format!("replay {id} --text")).ok().starts_with("genuine"));
    assert_eq!(as_auditor(&host, "search genuine --since 1h").ok().lines().count(), 4);
    assert_eq!(faults(&as_auditor(&host, "verify --json")), ["delete_marker", "second_version"]);
    assert_eq!(
        faults(&as_auditor(&host, "verify --json --since 2999-01-01")),
        ["delete_marker", "second_version"]
    );

    // A wrong clock stops no shipping, and is named.
    let doctor = host
        .root("faketime -f +2h sessionctl archive run --once && faketime -f -2h sessionctl doctor");
    assert!(
        doctor.out.contains("this host's clock differs from the storage's by 7"),
        "{doctor:#?}"
    );

    give_host_credentials(&host, "admin");
    let doctor = host.root("sessionctl doctor").out;
    assert!(doctor.contains("can also read objects, list the bucket, write under another host's prefix, delete objects"), "{doctor}");
    give_host_credentials(&host, "unknown");
    assert!(host.root("sessionctl doctor").out.contains("the archive cannot be written"));
}

#[test]
fn on_minio_what_was_shipped_cannot_be_changed_or_hidden() {
    if storage::is_installed() {
        what_was_shipped_cannot_be_changed_or_hidden(&Storage("minio"));
    }
}

#[test]
fn on_seaweedfs_what_was_shipped_cannot_be_changed_or_hidden() {
    if storage::is_installed() {
        what_was_shipped_cannot_be_changed_or_hidden(&Storage("seaweedfs"));
    }
}

#[test]
fn listings_of_more_than_one_page_are_read_whole() {
    for server in ["minio", "seaweedfs"].map(Storage).iter().filter(|_| storage::is_installed()) {
        let host = host!(Host::bare());
        server.set_up(&host);
        host.root(&format!(
            r#"mkdir -p /tmp/up/many/log/2030-01-01; cd /tmp/up/many/log/2030-01-01; python3 -c 'import gzip
for n in range(1, 1051): open(f"000000Z_x_{{n:010}}_1893456000-1893456000.v1.jsonl.gz", "wb").write(gzip.compress(b"""{{"time":"2030-01-01T00:00:00Z","host":"many","seq":%d}}\n""" % n))'
            echo >$'odd <&+\x01 name'; {MC} -q cp --md5 -r /tmp/up/ store/audit/fleet/"#
        ));
        let ran = as_auditor(&host, "log --json --since 2029-01-01");
        assert_eq!(ran.ok().lines().count(), 1050, "{}: {}", server.0, ran.err);
    }
}

#[test]
fn it_ships_through_tls_and_a_proxy_and_trusts_only_the_given_certificates() {
    if !storage::is_installed() {
        return;
    }
    let host = host!(recording_host(TABLE));
    Storage("minio").set_up(&host);
    host.root(
        "cd /tmp; key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
        openssl req -x509 $key -keyout ca.key -out ca.pem -subj /CN=ca &&
        openssl req -x509 $key -keyout tls.key -out tls.pem -subj /CN=storage -CA ca.pem -CAkey ca.key \
            -addext subjectAltName=DNS:storage.invalid -addext basicConstraints=CA:FALSE",
    )
    .ok();
    // Only the proxy knows where storage.invalid is.
    let _proxy =
        host.server(&format!("python3 {SUPPORT}/tls_proxy.py 3128 9000 /tmp/tls.pem /tmp/tls.key"));
    let table = TABLE.replace("http://127.0.0.1:9000", "https://storage.invalid")
        + "proxy = 'http://127.0.0.1:3128'\n";
    host.write(AUTHD_CONFIG, &table);
    host.root("sessionctl archive run --once").fails(1, "UnknownIssuer");
    host.root("SSL_CERT_FILE=/tmp/ca.pem sessionctl archive run --once").ok();
    host.write(AUTHD_CONFIG, table + "ca_file = '/tmp/ca.pem'");
    log_in(&host, "netop", "/bin/echo encrypted");
    ship(&host);
    let through = "AWS_ENDPOINT_URL=https://storage.invalid AWS_CA_BUNDLE=/tmp/ca.pem HTTPS_PROXY=http://127.0.0.1:3128";
    let ran = host.root(&format!(
        "{} {through} sessionctl log --archive {URL} --authd-config /tmp/empty.toml",
        as_account("auditor")
    ));
    assert!(ran.ok().contains("echo encrypted"));
}

#[test]
fn the_query_in_the_manual_works_in_clickhouse() {
    if !storage::is_installed() {
        return;
    }
    let host = host!(recording_host(TABLE));
    Storage("minio").set_up(&host);
    log_in(&host, "netop", "forbidden a; forbidden b");
    // The second round has only a heartbeat.
    (0..2).for_each(|_| ship(&host));
    let query = include_str!("../../../docs/archive.md")
        .split("```sql")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let query =
        query.replace("https://s3.example.net", "http://127.0.0.1:9000").replace("2030-01-", "");
    host.write("/tmp/query", query.replace("'KEY', 'SECRET'", "'auditor', 'auditor-secret-key'"));
    let ran = host.root("AWS_EC2_METADATA_DISABLED=true /run/project/target/chdb/bin/python -c 'import chdb; print(chdb.query(open(\"/tmp/query\").read(), \"TSV\"))'");
    assert_eq!(ran.ok(), "sandbox\tnetop\t/usr/local/bin/forbidden\t2");
}

#[test]
fn verify_names_governance_mode_and_accepts_what_a_lifecycle_rule_leaves() {
    if !storage::is_installed() {
        return;
    }
    let host = host!(recording_host(TABLE));
    Storage("minio").set_up(&host);
    host.root(&format!("{MC} retention set --default governance 400d store/audit")).ok();
    ship(&host);
    let report = as_auditor(&host, "verify --json");
    assert!(
        faults(&report).is_empty() && report.out.matches("GOVERNANCE").count() == 1,
        "{report:#?}"
    );

    // This leaves what a rule does that expires objects, and then their noncurrent versions.
    let expire = |key: &str| {
        host.root(&format!(
            "key=store/audit/fleet/sandbox/{key}; {MC} cp --md5 /etc/hostname $key && {MC} rm $key &&
            {MC} rm --bypass --version-id $({MC} ls --versions --json $key | jq -r 'select(.size > 0).versionId') $key"
        ))
        .ok();
    };
    expire("log/2020-01-01/000000Z_old_0000000001_1577836800-1577836800.v1.jsonl.gz");
    expire("recordings/abc/000000000000-000000000100_1577836800.v1.rec.gz");
    assert!(faults(&as_auditor(&host, "verify --json")).is_empty());
    assert_eq!(as_auditor(&host, "log").err, "");
    expire("log/2999-01-01/000000Z_new_0000000001_1577836800-1577836800.v1.jsonl.gz");
    assert_eq!(faults(&as_auditor(&host, "verify --json")), ["delete_marker"]);
}
