#!/usr/bin/env bash
# Usage: certificates.sh DIR
# Makes a throwaway CA in DIR, with a server's certificate for localhost and a client's.
set -euo pipefail
mkdir -p "$1"
cd "$1"

make() {
    openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
        -keyout "$1.key" -out "$1.pem" -subj "/CN=$1" "${@:2}" 2>/dev/null
}
make ca -addext keyUsage=keyCertSign,cRLSign
for name in server client; do
    make $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost
done
