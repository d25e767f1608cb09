# shellcheck shell=bash
# With two commands in flight, the disk must get them in the order that lullfs sends them, whichever
# scheduler the kernel has in between. The disk takes 5 ms over each, so that they do overlap.

readonly TRACING=/sys/kernel/tracing

# Prints how many requests went to the disk, how many of them while another was there, and how many
# ahead of an earlier one.
count_order() {
    awk '{ for (at = 1; at < NF; at++) if ($(at + 1) == "+") sector = $at }
        / block_getrq: / { turn[sector] = ++queued }
        / block_rq_issue: / && sector in turn {
            sent++; overlapped += (flying++ > 0); passed += (turn[sector] < latest)
            if (turn[sector] > latest) latest = turn[sector]
            delete turn[sector]
        }
        / block_rq_complete: / && flying > 0 { flying-- }
        END { print sent + 0, overlapped + 0, passed + 0 }' "$TRACING/trace"
}

first_boot() {
    local disk name scheduler event sent overlapped passed
    modprobe bfq
    modprobe scsi_debug dev_size_mb=64 ndelay=5000000
    udevadm settle
    name=$(basename /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*)
    disk=/dev/$name
    make_ext4 "$disk"
    mkdir /ordered
    lullfs mount "$disk" /ordered -o depth=2,scrub=off
    head -c 40M /dev/zero >/ordered/file
    sync /ordered/file
    for event in "$TRACING"/events/block/block_{getrq,rq_issue,rq_complete}; do
        echo "dev == $(($(stat -c '0x%t << 20 | 0x%T' "$disk")))" >"$event/filter"
        echo 1 >"$event/enable"
    done
    for scheduler in none mq-deadline bfq; do
        echo "$scheduler" >"/sys/block/$name/queue/scheduler"
        : >"$TRACING/trace"
        fio --name=load --filename=/ordered/file --rw=randrw --rwmixread=67 --bs=4k --direct=1 \
            --ioengine=libaio --iodepth=8 --number_ios=1500 --eta=never --output=/dev/null
        read -r sent overlapped passed < <(count_order)
        echo "$scheduler: $sent requests, $overlapped beside another, $passed passed by a later one"
        expect "$scheduler: many requests overlap" test "$((sent > 1000 && overlapped > 300))" = 1
        expect "$scheduler: the order is kept" same 0 "$passed"
    done
    echo 0 >"$TRACING/events/enable"
    umount /ordered
    modprobe --remove --wait 10000 scsi_debug
}
