# shellcheck shell=bash
# Lines that any file system is expected to take: two subvolumes of one btrfs, and ntfs-3g.

first_boot() {
    local disk ntfs
    disk=$(partition "$(scsi_disk btrfs)" 128M)
    ntfs=$(partition "$(scsi_disk ntfs)" 16M)
    mkfs.btrfs --quiet "$disk" >/dev/null
    mkntfs --quiet --fast --label 'my disk' "$ntfs"
    udevadm settle
    mkdir /one /two /ntfs
    lullfs mount "$disk" /one
    btrfs --quiet subvolume create /one/a
    btrfs --quiet subvolume create /one/b
    umount /one
    add_to_fstab "UUID=$(uuid_of "$disk") /one lullfs subvol=a,scrub=off 0 0" \
        "UUID=$(uuid_of "$disk") /two lullfs subvol=b,slowdown=9% 0 0" \
        'LABEL=my\040disk /ntfs lullfs uid=7,checksums 0 2'
    systemctl start one.mount two.mount ntfs.mount
    for point in /one /two /ntfs; do keep "$point/file"; done
}

after_reboot() {
    local daemon
    daemon=$(pid_of /one)
    expect 'all three are mounted, with their files' is_intact
    expect 'the subvolumes share a daemon' same "$daemon" "$(pid_of /two)"
    expect 'it has the options of both' status_is /two '.options | .scrub == "off" and .slowdown == "9%"'
    expect 'btrfs is not told of an SSD' lacks '\bssd\b' "$(findmnt -no OPTIONS /one)"
    expect 'ntfs-3g has its options' same 7 "$(stat -c %u /ntfs/file)"
    expect 'its daemon ended cleanly' lacks 'did not end cleanly' "$(log_of /ntfs)"
    systemctl stop one.mount
    expect 'the daemon outlasts the first' scrub /two
    systemctl stop two.mount
    expect 'and ends with the second' lacks . "$(ps -o stat= "$daemon" | tr -d Zs || true)"
}
