#!/usr/bin/env bash
# Usage: storage.sh minio|seaweedfs start|set-up
#
# Runs a storage server at 127.0.0.1:9000, inside a sandbox. `set-up` then makes the bucket and the
# policies as docs/archive.md describes them. The accounts are admin, auditor and host (for the
# host `sandbox`), and each has its name and `-secret-key` as its secret.
set -euo pipefail
PATH=$PATH:/run/project/target/storage/bin
data=${STORAGE_DIR:-/tmp/storage}

# manual LANGUAGE NUMBER: prints that code block of the manual.
manual() {
    awk -v start="\`\`\`$1" -v wanted="$2" '/^```/ { inside = $0 == start && ++count == wanted; next } inside' \
        /run/project/docs/archive.md | sed s/HOST/sandbox/
}

seaweedfs_accounts() {
    jq -n 'def account($name): {name: $name, credentials: [{accessKey: $name, secretKey: "\($name)-secret-key"}]};
        {identities: [account("admin") + {actions: ["Admin"]}, account("host"), account("auditor")]}'
}

# SeaweedFS takes the statements of both policies as one policy of the bucket.
seaweedfs_policy() {
    jq -n --argjson host "$(manual json 1)" --argjson auditor "$(manual json 2)" '
        def of($name): .Statement[] + {Principal: "arn:aws:iam::000000000000:user/\($name)"};
        {Version: $host.Version, Statement: [($host | of("host")), ($auditor | of("auditor"))]}'
}

mkdir -p "$data"
case $1.$2 in
minio.start)
    MINIO_UPDATE=off MINIO_BROWSER=off MINIO_ROOT_USER=admin MINIO_ROOT_PASSWORD=admin-secret-key \
        setsid minio server --quiet --address 127.0.0.1:9000 "$data" </dev/null >>/var/log/storage.log 2>&1 &
    ;;
seaweedfs.start)
    seaweedfs_accounts >"$data/accounts.json"
    setsid weed server -dir="$data" -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=64 \
        -volume.max=100 -s3 -s3.port=9000 -s3.config="$data/accounts.json" </dev/null >>/var/log/storage.log 2>&1 &
    ;;
minio.set-up)
    manual sh 1 | bash -e
    for account in host:1 auditor:2; do
        name=${account%:*}
        manual json "${account#*:}" >"$data.policy"
        mc admin policy create store "$name" "$data.policy"
        mc admin user add store "$name" "$name-secret-key"
        mc admin policy attach store "$name" --user "$name"
    done
    exit
    ;;
seaweedfs.set-up)
    manual sh 1 | bash -e
    curl --fail-with-body -sS --aws-sigv4 aws:amz:us-east-1:s3 --user admin:admin-secret-key -X PUT \
        -H x-amz-content-sha256:UNSIGNED-PAYLOAD -H content-type:application/json -d "$(seaweedfs_policy)" 'http://127.0.0.1:9000/audit?policy='
    exit
    ;;
esac
echo $! >/run/storage.pid
until mc alias set store http://127.0.0.1:9000 admin admin-secret-key --api s3v4 && mc ls store; do
    kill -0 $!
    sleep 0.1
done >/dev/null 2>&1
