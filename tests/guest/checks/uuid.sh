# shellcheck shell=bash
# UUID= goes on naming the disk, while it is mounted and after it has been mirrored.

link() { realpath "/dev/disk/by-uuid/$(<uuid)"; }

first_boot() {
    local disk copy
    disk=$(partition "$(scsi_disk original)" 32M)
    copy=$(partition "$(scsi_disk copy)" 32M)
    make_ext4 "$disk"
    uuid_of "$disk" >uuid
    mkdir /mirrored
    add_to_fstab "UUID=$(<uuid) /mirrored lullfs checksums,nofail 0 2"
    mount /mirrored
    udevadm trigger --settle "$(loop_of /mirrored)"
    expect 'the link stays with the disk' same "$(link)" "$(realpath "$disk")"
    expect 'mount -a sees that it is mounted' mount -a --types lullfs --test-opts checksums
    lullfs mirror start /mirrored "$copy"
    expect 'finishing a mirror warns' has 'same UUID' "$(lullfs mirror finish /mirrored 2>&1)"
    expect 'the status warns' soon status_is /mirrored '.warnings | any(test("stale copy"))'
    keep /mirrored/later
    # The worst case: the copy gets the link.
    echo "SYMLINK==\"${copy#/dev/}\", OPTIONS+=\"link_priority=10\"" >/etc/udev/rules.d/90-copy.rules
}

after_reboot() {
    local copy
    copy=$(scsi_disk copy)-part1
    systemctl start mirrored.mount
    expect 'udev has chosen the copy' same "$(link)" "$(realpath "$copy")"
    expect 'the original is mounted all the same' is_intact
    expect 'the status still warns' status_is /mirrored '.warnings | any(test("stale copy"))'
    e2fsck -fp "$copy" >/dev/null
    tune2fs -U random "$copy" >/dev/null
    expect 'a new UUID ends the warning' soon status_is /mirrored '.warnings == []'
}
