# shellcheck shell=bash
# Suspends under synchronous writes. The kernel stops short of the devices, and wakes by itself.

stats() { cat "/sys/power/suspend_stats/$1"; }
is_awake() { ! systemctl is-active --quiet suspend.target systemd-suspend.service && [[ -z $(systemctl list-jobs --no-legend) ]]; }
goes_on() { rm -f "$1/load" && soon test -s "$1/load"; }

first_boot() {
    local disk round
    disk=$(partition "$(ata_disk sleepy)" 32M)
    make_ext4 "$disk"
    mkdir /sleepy
    lullfs mount "$disk" /sleepy -o checksums
    write_on /sleepy
    echo freezer >/sys/power/pm_test
    echo 1 >/sys/module/suspend/parameters/pm_test_delay
    printf '[Sleep]\nSuspendState=mem\n' >>/etc/systemd/sleep.conf
    for round in 1 2 3 4; do
        expect "the writer is at work before suspend $round" goes_on /sleepy
        systemctl start suspend.target || true
        soon is_awake
    done
    expect 'four suspends succeed, and none fails' same '4 0' "$(stats success) $(stats fail)"
    expect 'the writer goes on' goes_on /sleepy
    expect 'nothing stays frozen' lacks 1 "$(find /sys/fs/cgroup -name cgroup.freeze -exec cat {} +)"
    systemctl stop writer-sleepy
    expect 'a scrub finds no damage' scrub /sleepy
    umount /sleepy
}
