# shellcheck shell=bash
# What the file system is shown of a hard disk, which can neither discard nor zero a range.

first_boot() {
    local disk queue
    disk=$(ata_disk traits)
    echo 1024 >"$(queue_of "$disk")/read_ahead_kb"
    make_ext4 "$disk" 32M
    mkdir /traits
    dmesg --clear
    lullfs mount "$disk" /traits -o scrub=off
    queue=$(queue_of "$(loop_of /traits)")
    expect 'it rotates, and reads as far ahead' same '1 1024' "$(cat "$queue"/{rotational,read_ahead_kb} | xargs)"
    keep /traits/file
    blkdiscard --force --zeroout --offset 64M --length 1M "$(loop_of /traits)" 2>/dev/null ||
        fallocate --zero-range --offset 64M --length 1M "$(loop_of /traits)"
    fstrim /traits 2>/dev/null || true
    expect "the kernel's log has no errors" lacks 'WRITE_ZEROES|DISCARD|error' "$(dmesg)"
    umount /traits
}
