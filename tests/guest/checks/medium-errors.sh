# shellcheck shell=bash
# Sectors that the SCSI layer reports as unreadable, even after a write.

readonly DRIVER=/sys/module/scsi_debug/parameters
read_past_cache() { dd if="$1" of=/dev/null bs=64k iflag=direct status=none; }

first_boot() {
    local disk
    modprobe scsi_debug dev_size_mb=32 delay=0
    udevadm settle
    disk=/dev/$(basename /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*)
    make_ext4 "$disk"
    mkdir /failing
    lullfs mount "$disk" /failing -o parity
    keep /failing/file
    scrub /failing
    echo $(($(block_of /failing/file) * 8)) >"$DRIVER/medium_error_start"
    echo 16 >"$DRIVER/medium_error_count"
    umount /failing
    echo 2 >/sys/bus/pseudo/drivers/scsi_debug/opts

    lullfs mount "$disk" /failing -o state=/var/lib/without-parity
    expect 'a scrub finds them' exits 3 scrub /failing
    expect 'it names the file, and only those sectors' soon status_is /failing \
        '.errors | map([.path, .file_offset, .length]) == [["/failing/file", 409600, 8192]]'
    expect 'a read of them fails' exits 1 read_past_cache /failing/file
    umount /failing

    lullfs mount "$disk" /failing
    expect 'with parity, the file reads whole' is_intact
    umount /failing
    modprobe --remove --wait 10000 scsi_debug
}
