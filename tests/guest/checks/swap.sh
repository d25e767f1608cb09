# shellcheck shell=bash
# A swap file on the mount, with more in memory than fits.

kib() { awk -v name="$1:" '$1 == name { print $2 }' "$2"; }

first_boot() {
    local options daemon
    make_ext4 "$(scsi_disk swap)"
    mkdir /swap /hoard
    mount -t tmpfs -o size=2G tmpfs /hoard
    for options in scrub=off parity; do
        lullfs mount "$(scsi_disk swap)" /swap -o "$options"
        daemon=/proc/$(pid_of /swap)/status
        fallocate -l 400M /swap/file
        chmod 600 /swap/file
        mkswap --quiet /swap/file
        dmesg --clear
        swapon /swap/file
        sleep 1
        expect "$options: the kernel's log warns at once" has 'lullfs: /swap/file is swap' "$(dmesg --level=crit)"
        expect "$options: the status warns" status_is /swap '.warnings | any(test("swapoff"))'
        # The oldest pages go first, so this file is among those that are swapped out.
        keep /hoard/first
        dd if=/dev/zero of=/hoard/rest bs=1M count=$(($(kib MemAvailable /proc/meminfo) / 1024 + 100)) status=none
        expect "$options: swap was used" test "$(kib SwapFree /proc/meminfo)" -lt 350000
        expect "$options: none of the daemon was swapped" same 0 "$(kib VmSwap "$daemon")"
        expect "$options: what was swapped out comes back" is_intact
        expect "$options: nothing was killed or stalled" lacks 'Out of memory|blocked for|I/O error' "$(dmesg)"
        rm /hoard/{first,rest} sums
        swapoff /swap/file
        expect "$options: the warning ends with the swap" soon status_is /swap '.warnings | all(test("swap") | not)'
        umount /swap
    done
    umount /hoard
}
