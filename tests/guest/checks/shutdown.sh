# shellcheck shell=bash
# A reboot and then a reset under load: on LUKS, on a disk that goes with the network, and under a
# writer that lasts until the final SIGKILL.

readonly POINTS=(/sealed /remote /stubborn)

first_boot() {
    local sealed remote stubborn point
    sealed=$(partition "$(scsi_disk sealed)" 48M)
    remote=$(partition "$(scsi_disk remote)" 32M)
    stubborn=$(partition "$(ata_disk stubborn)" 32M)
    echo secret >/etc/key
    cryptsetup -q luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000 "$sealed" /etc/key
    cryptsetup open --key-file /etc/key "$sealed" sealed
    for point in /dev/mapper/sealed "$remote" "$stubborn"; do make_ext4 "$point"; done
    echo "sealed $sealed /etc/key luks" >>/etc/crypttab
    # It stands for what brings a network disk, and notes whether that was mounted as it stopped.
    printf '%s\n' '[Unit]' 'DefaultDependencies=no' 'Conflicts=shutdown.target' \
        'Wants=network.target' 'Before=network.target' '[Service]' 'RemainAfterExit=yes' \
        'ExecStart=/bin/true' "ExecStop=/bin/sh -c 'findmnt /remote >$PWD/at-network-down; true'" \
        >/etc/systemd/system/link.service
    mkdir "${POINTS[@]}"
    add_to_fstab "UUID=$(uuid_of /dev/mapper/sealed) /sealed lullfs parity 0 2" \
        "UUID=$(uuid_of "$remote") /remote lullfs parity,_netdev 0 2" \
        "UUID=$(uuid_of "$stubborn") /stubborn lullfs parity,nofail 0 2"
    cryptsetup close sealed
    systemctl start link systemd-cryptsetup@sealed sealed.mount remote.mount stubborn.mount
    for point in "${POINTS[@]}"; do
        keep "$point/file"
        scrub "$point"
    done
    systemctl daemon-reload
    expect 'a _netdev mount stays after the network' has network.target "$(systemctl show -p After remote.mount)"
}

before_reboot() {
    # Each of these delays an unmount, so that whatever does not wait for it comes first.
    for point in /sealed /remote; do
        write_on "$point" -p DefaultDependencies=no -p Conflicts=umount.target \
            -p "After=${point#/}.mount" -p 'ExecStop=/bin/sleep 8'
    done
    echo 'trap "" TERM HUP; exec 3>/stubborn/held; while :; do seq 99999 >/stubborn/load; sleep 1; done' >stubborn
    systemd-run --quiet -p KillMode=none bash "$PWD/stubborn"
    soon test -s /stubborn/load
}

after_reboot() {
    systemctl start stubborn.mount remote.mount
    expect 'the writer kept its mount busy' has 'Failed unmounting.*stubborn' "$(journal -1)"
    expect 'LUKS was closed, and not too early' lacks 'sealed.*(in use|busy)|Failed.*sealed' "$(journal -1)"
    expect 'LUKS was closed at all' has 'Stopped.*Cryptography Setup for sealed' "$(journal -1)"
    expect 'the network outlasted its mount' same '' "$(cat at-network-down 2>&1)"
    expect 'no ordering cycle' lacks 'ordering cycle' "$(journal -1; journal 0)"
    expect 'no journal needed replaying' lacks 'recovering journal|recovery complete' "$(journal 0)"
    for point in "${POINTS[@]}"; do
        expect "the daemon of $point ended cleanly" status_is "$point" \
            '.warnings == [] and .integrity.unverified_bytes == 0'
    done
    expect 'the files are whole' is_intact
}

before_reset() {
    for point in "${POINTS[@]}"; do write_on "$point"; done
    sleep 5
    for point in "${POINTS[@]}"; do keep "$point/last"; done
}

after_reset() {
    systemctl start stubborn.mount remote.mount
    expect 'the reset left journals to replay' has 'recovering journal' "$(journal 0)"
    expect 'all that was synced is there' is_intact
    for point in "${POINTS[@]}"; do
        expect "a scrub of $point finds no damage" scrub "$point"
        expect "$point is protected again" status_is "$point" '.integrity.unverified_bytes == 0'
    done
    systemctl stop sealed.mount remote.mount stubborn.mount
    for disk in /dev/mapper/sealed "$(scsi_disk remote)-part1" "$(ata_disk stubborn)-part1"; do
        expect "$disk is consistent" e2fsck -fn "$disk"
    done
}
