//! `sessionctl report --out`, in a real browser.

use super::{TABLE, log_in, read, recording_host, reinstall_as, ship};
use crate::host::SUPPORT;
use serde_json::json;

#[test]
fn the_index_leads_to_each_login_by_host_user_denials_and_use_of_root() {
    let host = host!(recording_host(TABLE));
    reinstall_as(&host, "web1");
    log_in(&host, "netop", "sudo echo as-root-$((1 + 1))");
    log_in(&host, "viewer", "echo '<script>document.title = 1</script><img src=x>'");
    ship(&host);
    reinstall_as(&host, "db1");
    log_in(&host, "viewer", "forbidden /tmp/x");
    ship(&host);
    assert_eq!(
        host.root("sessionctl report --since 7d --out /tmp/local").ok(),
        "/tmp/local/index.html lists 1 login"
    );
    assert!(host.record(json!({"event": "operator", "action": "report"}))["target"].is_string());
    read(&host, "report --since 7d --out /tmp/pages").ok();
    assert_eq!(host.root("stat -c %a /tmp/pages /tmp/pages/index.html | xargs").ok(), "700 600");

    // For each page that the browser reaches from the index: its title, its text, and its links.
    let pages = host.root(&format!("python3 {SUPPORT}/crawl.py /tmp/pages")).json();
    let logins = |page: &str| {
        let links =
            pages[page]["links"].as_array().unwrap().iter().map(|link| link.as_str().unwrap());
        Vec::from_iter(
            links
                .filter(|link| link.starts_with("login-"))
                .map(|link| pages[link]["text"].as_str().unwrap()),
        )
    };
    assert_eq!(
        ["index.html", "host-web1.html", "host-db1.html", "user-viewer.html"]
            .map(|page| logins(page).len()),
        [3, 2, 1, 2]
    );
    assert!(matches!(logins("denials.html")[..], [text] if text.contains("no-forbidden")));
    assert!(matches!(logins("root.html")[..], [text] if text.contains("as-root-2")));
    assert!(logins("host-web1.html")[0].contains("<script>document.title = 1</script><img src=x>"));
    assert!(pages.as_object().unwrap().values().all(|page| page["active_elements"] == 0));
    assert_eq!(
        pages.as_object().unwrap().len().to_string(),
        host.root("ls /tmp/pages | wc -l").ok()
    );
    host.root("install -d -o plain /tmp/theirs; sessionctl report --out /tmp/theirs")
        .fails(1, "only uid 0 can write");
}
