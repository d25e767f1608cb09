# shellcheck shell=bash
# The real smartctl, and the question whether a disk sleeps, through libata.

first_boot() {
    local disk volume
    disk=$(ata_disk health)
    volume=$(partition "$disk" 32M)
    make_ext4 "$volume"
    mkdir -p /mnt/health
    lullfs mount "$volume" /mnt/health -o scrub=off
    expect "smartctl reports on the whole disk" soon status_is /mnt/health \
        '.health.passed and .health.temperature_celsius > 0 and .health.reallocated_sectors == 0'
    expect "a healthy drive raises no warning" status_is /mnt/health '.warnings == []'

    lullfs set /mnt/health max_temperature=5
    expect "a hot drive is warned of" soon status_is /mnt/health '.warnings[0] | contains("upkeep waits")'
    lullfs scrub start /mnt/health
    expect "and is not scrubbed" status_is /mnt/health '.tasks.scrub.stalled | contains("hotter")'
    lullfs set /mnt/health max_temperature=off
    expect "until the limit is lifted" lullfs scrub wait /mnt/health

    # A pass that falls due on a quiet disk asks first. Taken for asleep, it would wait for most of its period.
    expect "the emulated drive is awake" has 'active' "$(hdparm -C "$disk")"
    lullfs set /mnt/health scrub=40s
    expect "a spinning disk is not taken for asleep" soon status_is /mnt/health \
        '.tasks.scrub.passes >= 2 and .tasks.scrub.last_pass_seconds < 15'
    lullfs umount /mnt/health
}
