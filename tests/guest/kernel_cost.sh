# shellcheck shell=bash
# Times a run of execs with and without the kernel layer, in turns, and prints the ratios of the medians.
set -eu
rounds=5
# shellcheck disable=SC2016 # the measured shell expands it
work='began=${EPOCHREALTIME/.}; for ((i = 0; i < 40; i++)); do /usr/bin/true; done; echo $((${EPOCHREALTIME/.} - began))'
cd "$(mktemp -d)"
chmod 755 .

measure() {
    setpriv --reuid plain --regid plain --init-groups bash -c "$work" >>"unsupervised.$1"
    setpriv --reuid netop --regid netop --init-groups session-wrapper -c "$work" >>"in-a-login.$1"
    setpriv --reuid netop --regid netop --init-groups bash -c "$work" >>"outside-a-login.$1"
}

for ((round = 0; round < rounds; round++)); do
    systemctl stop session-kernel
    sessionctl kernel unload >/dev/null
    sleep 1
    measure without
    systemctl start session-kernel
    measure with
done

for who in unsupervised in-a-login outside-a-login; do
    paste <(sort -n "$who.without") <(sort -n "$who.with") | awk -v who=$who -v middle=$(((rounds + 1) / 2)) '
        NR == 1 { least = $2 / $1 }
        NR == middle { printf "%-16s %.2f (%.1f ms an exec without it; of the fastest rounds, %.2f)\n", who, $2 / $1, $1 / 40000, least }'
done
