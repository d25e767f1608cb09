# shellcheck shell=bash
# lvextend under a mount, and then the file system's own tool.

mib_of() { df --output=size -BM "$1" | tail -1 | tr -dc 0-9; }

first_boot() {
    vgcreate --quiet --quiet ext "$(scsi_disk lvm1)"
    vgcreate --quiet --quiet xfs "$(scsi_disk lvm2)"
    lvcreate --quiet --quiet -L 32M -n volume ext
    lvcreate --quiet --quiet -L 300M -n volume xfs
    make_ext4 /dev/ext/volume
    mkfs.xfs -q /dev/xfs/volume
    mkdir /grown
    lullfs mount /dev/xfs/volume /grown -o scrub=off
    lvextend --quiet --quiet -L 500M xfs/volume
    xfs_growfs /grown >/dev/null
    expect 'XFS grows straight after lvextend' test "$(mib_of /grown)" -gt 400
    umount /grown

    lullfs mount /dev/ext/volume /grown -o parity,verify_writes
    keep /grown/before
    write_on /grown
    lvextend --quiet --quiet -L 100M ext/volume
    resize2fs "$(loop_of /grown)" &>/dev/null
    expect 'ext4 grows under load' test "$(mib_of /grown)" -gt 80
    head -c 40M /dev/urandom >/grown/filler
    keep /grown/after
    systemctl stop writer-grown
    expect 'a scrub finds no damage' scrub /grown
    umount /grown
    lullfs mount /dev/ext/volume /grown
    expect 'all of it is protected' status_is /grown '.integrity.protected_bytes == 104857600 and .warnings == []'
    expect 'the files are whole' is_intact
    umount /grown
    expect 'the file system is consistent' e2fsck -fn /dev/ext/volume
}
