# shellcheck shell=bash
# The state folder and the parity are on disks of their own, which are slow to be mounted at boot.

first_boot() {
    local data state parity slow
    data=$(partition "$(ata_disk checked)" 32M)
    state=$(partition "$(scsi_disk state)" 64M)
    parity=$(partition "$(scsi_disk parity)" 64M)
    for slow in "$data" "$state" "$parity"; do make_ext4 "$slow"; done
    mkdir /checked /state /parity
    for slow in "$state" "$parity"; do
        slow=/etc/systemd/system/$(systemd-escape --template=systemd-fsck@.service --path "$slow").d
        mkdir "$slow"
        printf '[Service]\nExecStartPre=/bin/sleep 15\n' >"$slow/slow.conf"
    done
    add_to_fstab "$state /state ext4 defaults 0 2" "$parity /parity ext4 defaults 0 2" \
        "UUID=$(uuid_of "$data") /checked lullfs state=/state/état,parity_dir=/parity/p 0 2"
    mount /state
    mount /parity
    mount /checked
    keep /checked/file
    block_of /checked/file >block
    scrub /checked
    umount /checked
    dd if=/dev/zero of="$data" bs=4k seek="$(<block)" count=1 oflag=direct status=none
}

after_reboot() {
    expect 'the check ran through lullfs' has ': clean,' "$(journal 0 --unit 'systemd-fsck@*uuid*')"
    expect 'the checksums and the parity are all there' status_is /checked \
        '.integrity | .protected_bytes == 33554432 and .parity.protected_bytes > 24000000'
    expect 'the scrub finds the damaged block' exits 3 scrub /checked
    expect 'the parity repairs it' lullfs repair /checked
    expect 'the file is whole' is_intact
    mkdir bare
    mount --bind / bare
    expect 'nothing is hidden under the mount points' same '' "$(find bare/state bare/parity -mindepth 1)"
    umount bare
}
