# shellcheck shell=bash
# Sets up OpenLDAP, and SSSD as an unsupervised host would have it. The directory has ann, bob and dan.
# ann is in the group dirops, with a member named service whose shell is nologin. dan is in diradmins.
set -eu
base=dc=example,dc=org
systemctl stop slapd sssd
rm -rf /var/lib/ldap/* /etc/ldap/slapd.d/* /var/lib/sss/db/*
cat >/tmp/slapd.conf <<END
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/nis.schema
pidfile /run/slapd/slapd.pid
modulepath /usr/lib/ldap
moduleload back_mdb
database mdb
suffix $base
directory /var/lib/ldap
END
entry() {
    printf '%s\n' "$@" ''
}
user() {
    entry "dn: uid=$1,$base" 'objectClass: account' 'objectClass: posixAccount' "uid: $1" "cn: $1" \
        "uidNumber: $2" 'gidNumber: 20000' "homeDirectory: /home/$1" "loginShell: $3"
    mkdir -p "/home/$1"
    cp -r /root/.ssh "/home/$1"
    chown -R "$2:20000" "/home/$1"
}
{
    entry "dn: $base" 'objectClass: domain' 'dc: example'
    entry "dn: cn=people,$base" 'objectClass: posixGroup' 'cn: people' 'gidNumber: 20000'
    entry "dn: cn=dirops,$base" 'objectClass: posixGroup' 'cn: dirops' 'gidNumber: 20010' 'memberUid: ann' 'memberUid: service'
    entry "dn: cn=diradmins,$base" 'objectClass: posixGroup' 'cn: diradmins' 'gidNumber: 20011' 'memberUid: dan'
    user dan 20004 /bin/bash
    user ann 20001 /bin/bash
    user bob 20002 /bin/bash
    user service 20003 /usr/sbin/nologin
} >/tmp/entries.ldif
slapadd -f /tmp/slapd.conf -l /tmp/entries.ldif
slaptest -f /tmp/slapd.conf -F /etc/ldap/slapd.d
chown -R openldap: /var/lib/ldap /etc/ldap/slapd.d

install -m 600 /dev/stdin /etc/sssd/sssd.conf <<END
[sssd]
domains = example

[domain/example]
id_provider = ldap
ldap_uri = ldap://127.0.0.1
ldap_search_base = $base
ldap_id_use_start_tls = false
END
echo '%people ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/test
systemctl start slapd sssd
