#!/bin/bash
# Boots the guest in the caller's network namespace, which has no route out, and runs the checks.
# scripts/cards sets IMAGE and WORK. The host is 198.51.100.2, on a bridge with all the cards.
# shellcheck disable=SC2317 # The checks are called by name.
set -euo pipefail
cd "$WORK"

readonly IGB=00:04.0 VIRTIO=00:06.0 PLUGGED=01:00.0
readonly PLUG=igb,id=plugged,netdev=plugged,bus=bay,mac=52:54:00:00:00:08,romfile=
readonly ONE='"198.51.100.1:2905"' TWO='"198.51.100.1:2905", "198.51.100.3:2905"'

boot() {
    ip link set lo up
    ip link add bridge up type bridge
    ip address add 198.51.100.2/24 dev bridge
    local taps=() name shared=security_model=none,readonly=on,multidevs=remap
    for name in igb virtio plugged; do
        ip tuntap add "$name" mode tap
        ip link set "$name" master bridge up
        taps+=(-netdev "tap,id=$name,ifname=$name,script=no,downscript=no")
    done
    local host=$IMAGE/host libraries=lib/x86_64-linux-gnu
    LD_LIBRARY_PATH=$host/usr/$libraries:$host/$libraries QEMU_MODULE_DIR=$host/usr/$libraries/qemu \
        timeout 2400 "$host/usr/bin/qemu-system-x86_64" -L "$host/usr/share/qemu" -L "$host/usr/share/seabios" \
        -nodefaults -display none -machine q35 -accel tcg -cpu max -smp 2 -m 2048 \
        -device intel-iommu,intremap=on,caching-mode=on,aw-bits=48 -serial file:console -monitor unix:monitor,server,nowait \
        -kernel "$IMAGE/vmlinuz" -initrd "$IMAGE/initramfs.cpio" \
        -append 'console=ttyS0 quiet intel_iommu=on hugepages=256 mitigations=off modprobe.blacklist=igb,virtio_net' \
        -virtfs "local,path=/usr,mount_tag=usr,$shared" -virtfs "local,path=$IMAGE/guest,mount_tag=image,$shared" \
        -virtfs local,path=lab,mount_tag=lab,security_model=none "${taps[@]}" \
        -device igb,id=igb,netdev=igb,addr=4,mac=52:54:00:00:00:04,romfile= \
        -device virtio-net-pci,id=virtio,netdev=virtio,addr=6,mac=52:54:00:00:00:06,romfile=,disable-legacy=on,iommu_platform=on \
        -device pcie-root-port,id=bay,chassis=1,addr=8 -device "$PLUG" &
    qemu=$!
    trap 'kill "$qemu"' EXIT
    until [[ -e lab/up ]]; do
        if ! kill -0 "$qemu" || ((SECONDS > 400)); then
            tail console
            return 1
        fi
        sleep 1
    done
    guest "install_package; bind $IGB; bind $VIRTIO; bind $PLUGGED"
}

# Runs a job, which may call the functions of guest.sh.
guest() {
    rm -f lab/status
    echo "$1" >lab/job.new
    mv lab/job.new lab/job
    until [[ -e lab/status ]]; do kill -0 "$qemu" && sleep 0.2 || return 1; done
    cat lab/output
    return "$(<lab/status)"
}

monitor() {
    python3 -c 'import socket, sys, time
monitor = socket.socket(socket.AF_UNIX)
monitor.connect("monitor")
monitor.sendall(sys.argv[1].encode() + b"\n")
time.sleep(0.5)' "$1"
}

# load [SECONDS [NODE]]: fails if an MSU is lost.
load() {
    package/usr/bin/sigrelay load --transport raw --node "${2:-198.51.100.1}:2905" --local 198.51.100.2 \
        --sender pc=1,port=3001,rc=1 --receiver pc=4,port=3004,rc=4 --rate 500 --timeout 30 --seconds "${1:-3}"
}

# Does something while traffic flows, which must lose nothing.
during_load() {
    load "$1" &
    local traffic=$!
    sleep 5
    "${@:2}"
    wait "$traffic"
}

# card DEVICE HOST [MORE-LINES]
card() {
    printf "'%s'" "kind = \"dpdk\"\ndevice = \"$1\"\naddresses = [\"198.51.100.$2/24\"]\n${3:-}"
}

igb() {
    guest "start dpdk.conf '$ONE' $(card "$IGB" 1 'mtu = 1300\neal = ["--telemetry"]'); await up"
    load
    guest 'ls /run/sigrelay/dpdk/rte/dpdk_telemetry.*'
}

virtio() {
    guest "start dpdk.conf '$ONE' $(card "$VIRTIO" 1); await up"
    load
}

pull_and_return() {
    monitor "set_link $1 off"
    guest "await $2; await_alarm '$3'; $4"
    monitor "set_link $1 on"
    guest "await up; sigrelay ctl health"
}

cable() {
    guest "start dpdk.conf '$ONE' $(card "$IGB" 1); await up"
    pull_and_return igb down '198.51.100.1.*no carrier' 'if sigrelay ctl health; then exit 1; fi'
    load
}

bond() {
    guest "start dpdk.conf '$ONE' $(card "net_bonding0,mode=1,slave=$IGB,slave=$PLUGGED" 1); await up"
    during_load 30 pull_and_return igb degraded "$IGB has no carrier" 'sigrelay ctl health'
}

lacp() {
    guest "start dpdk.conf '$ONE' $(card "net_bonding0,mode=4,slave=$IGB,slave=$PLUGGED" 1)"
    timeout 60 tcpdump -Z root -c 2 -i igb 'ether proto 0x8809'
}

unplug() {
    monitor 'device_del plugged'
    guest "await $1; await_alarm '$PLUGGED'; timeout 60 sh -c 'while [ -e /sys/bus/pci/devices/0000:$PLUGGED ]; do sleep 1; done'"
}

plug() {
    monitor "device_add $PLUG"
    guest "timeout 60 sh -c 'until [ -e /sys/bus/pci/devices/0000:$PLUGGED ]; do sleep 1; done'; bind $PLUGGED; await $1"
}

removal() {
    local both
    both="start dpdk.conf '$TWO' $(card "$PLUGGED" 1) $(card "$VIRTIO" 3)"
    guest "$both; await up up"
    load
    unplug 'absent up'
    load 3 198.51.100.3
    guest "[[ \$(systemctl show -P NRestarts sigrelay) == 0 ]]; $both; await absent up"
    plug 'up up'
    load
}

bond_removal() {
    guest "start dpdk.conf '$ONE' $(card "net_bonding0,mode=1,slave=$PLUGGED,slave=$IGB" 1); await up"
    during_load 30 unplug degraded
    during_load 30 plug up
    guest "[[ \$(systemctl show -P NRestarts sigrelay) == 0 ]]"
}

readonly RAW="start '' '$ONE' 'kind = \"raw\"\naddresses = [\"198.51.100.1\"]'"

kernel_sctp() {
    guest "add_neighbour; $RAW; await up
        load_from_neighbour 10 & sleep 6
        setpriv --reuid nobody python3 -c 'import socket; socket.socket(socket.AF_INET, socket.SOCK_STREAM, 132)'
        wait \$!
        grep -E 'SctpOutSCTPPacks\s+0$' /proc/net/sctp/snmp
        $RAW; load_from_neighbour 2"
}

ipsec() {
    # shellcheck disable=SC2016 # The guest expands these.
    guest "add_neighbour; $RAW; "'
        protect() {
            $1 xfrm state add src $2 dst $3 proto esp spi $4 mode transport \
                aead "rfc4106(gcm(aes))" 0x$(printf "%040d" $4) 128
            $1 xfrm policy add src $2 dst $3 proto 132 dir $5 tmpl proto esp mode transport
        }
        protect ip 198.51.100.1 198.51.100.2 1000 out; protect "ip -n peer" 198.51.100.1 198.51.100.2 1000 in
        protect ip 198.51.100.2 198.51.100.1 2000 in; protect "ip -n peer" 198.51.100.2 198.51.100.1 2000 out
        load_from_neighbour 3
        [[ $(ip -s xfrm state | grep -cE "\(bytes\), [0-9]{2,}\(packets\)") == 2 ]]
        grep -E "XfrmInTmplMismatch\s+0$" /proc/net/xfrm_stat
        for end in ip "ip -n peer"; do $end xfrm policy flush; $end xfrm state flush; done'
}

(($#)) || set -- igb virtio cable bond lacp removal bond_removal kernel_sctp ipsec
boot
failures=0
for check in "$@"; do
    ip neighbour flush all
    set +e
    (set -e; "$check") >"$check.log" 2>&1
    status=$?
    set -e
    if ((status == 0)); then
        echo "ok      $check"
    else
        echo "FAILED  $check"
        failures=$((failures + 1))
        { cat "$check.log"; guest 'journalctl -u sigrelay -o cat -n 30'; } | sed 's/^/        /'
    fi
done
exit $((failures > 0))
