# shellcheck shell=bash
# What checks are written in. A stage runs in a folder of its check's own, which outlasts a boot.
# A command that fails outside `expect` ends the stage, and counts as a failure.
export SYSTEMD_PAGER='' SYSTEMD_COLORS=0
trap 'echo "$CHECK, line $LINENO: $BASH_COMMAND" >&2' ERR

# expect WHAT COMMAND...: the command must succeed. What it prints is shown only if it does not.
expect() {
    local said
    if said=$("${@:2}" 2>&1); then echo "ok: $CHECK: $1"; else printf 'FAILED: %s: %s\n%s\n' "$CHECK" "$1" "$said"; fi
}

same() { [[ $1 == "$2" ]] || ! echo "'$1' is not '$2'"; }
has() { grep -aqE -- "$1" <<<"$2" || ! echo "no '$1' in: $2"; }
lacks() { ! grep -aE -- "$1" <<<"$2"; }
exits() {
    local code=0
    "${@:2}" || code=$?
    same "$code" "$1"
}
# status_is DIR CONDITION: a condition of jq holds for the mount's status.
status_is() {
    local status
    status=$(lullfs status "$1" --json) && jq -e "$2" <<<"$status" ||
        ! jq -c '{device, size_bytes, warnings, errors, integrity}' <<<"$status"
}
soon() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1 || ((SECONDS > deadline)); do sleep 1; done
    "$@"
}

# `run` attaches a blank disk of 512 MiB for each name that follows one of these two words.
ata_disk() { echo "/dev/disk/by-id/ata-QEMU_HARDDISK_$1"; }
scsi_disk() { echo "/dev/disk/by-id/wwn-0x5000000$(printf %09x "$(cksum <<<"$1" | cut -d' ' -f1)")"; }

# partition DISK SIZE: prints the one partition that it makes. A small volume is soon scrubbed.
partition() {
    echo ",$2" | sfdisk --quiet "$1"
    udevadm settle
    echo "$1-part1"
}
make_ext4() { mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 "$@" && udevadm settle; }
uuid_of() { blkid --probe --output value --match-tag UUID "$1"; }
queue_of() { echo "/sys/block/$(basename "$(realpath "$1")")/queue"; }
loop_of() { findmnt --noheadings --nofsroot --output SOURCE "$1"; }
pid_of() { lullfs status "$1" --json | jq .pid; }
log_of() { cat "$(lullfs status "$1" --json | jq -r .state)/log"; }
scrub() { lullfs scrub start "$1" && lullfs scrub wait "$1"; }
journal() { journalctl --boot="$1" --output=short-monotonic --no-hostname "${@:2}"; }

# add_to_fstab LINE...
add_to_fstab() {
    printf '%s\n' "$@" >>/etc/fstab
    systemctl daemon-reload
}
# keep FILE: writes 2 MiB that `is_intact` can check in any later stage.
keep() {
    dd if=/dev/urandom of="$1" bs=1M count=2 conv=fsync status=none
    md5sum "$1" >>sums
    sync sums
}
is_intact() { md5sum --check --quiet sums; }
# block_of FILE: where its 100th block lies, in blocks of 4 KiB.
block_of() { filefrag -e -b4096 "$1" | awk '$1 == "0:" { print $4 + 100 }'; }
# write_on DIR [PROPERTY...]: starts a unit, writer-DIR, that never stops writing synchronously.
write_on() {
    systemd-run --quiet --unit "writer-${1##*/}" "${@:2}" \
        sh -c "while :; do dd if=/dev/zero of=$1/load bs=64k count=64 oflag=direct,sync status=none; done"
}
