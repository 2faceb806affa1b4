#!/bin/bash
# Runs in the guest: what its jobs can call, and the loop that takes them from /lab.
# shellcheck disable=SC2317 # The jobs call these functions.
export PATH=/usr/sbin:/usr/bin

# Gives a card to vfio-pci.
bind() {
    local card=/sys/bus/pci/devices/0000:$1
    echo vfio-pci >"$card/driver_override"
    [[ ! -e $card/driver ]] || echo "0000:$1" >"$card/driver/unbind"
    echo "0000:$1" >/sys/bus/pci/drivers_probe
    udevadm settle
}

# The package, and what the deployment guide adds for a card.
install_package() {
    dpkg --install --force-depends /lab/sigrelay.deb 2>/dev/null
    install -D -m 644 -t /etc/udev/rules.d /usr/share/sigrelay/90-sigrelay.rules
    udevadm control --reload
    modprobe --all vfio-pci vfio_iommu_type1
}

# start DROP-IN LOCAL-ADDRESSES INTERFACE...: each interface is the lines of its table.
start() {
    local drop_in=$1 own=$2 number=0 lines code
    shift 2
    systemctl stop sigrelay
    rm -rf /etc/systemd/system/sigrelay.service.d
    [[ -z $drop_in ]] || install -D -m 644 -t /etc/systemd/system/sigrelay.service.d "/usr/share/sigrelay/$drop_in"
    systemctl daemon-reload
    {
        printf '[management]\ndata = "/var/lib/sigrelay"\nsocket = "/run/sigrelay/ctl"\n'
        printf '[[network]]\nname = "n"\nindicator = "international"\npoint_code = 2\n'
        for lines in "$@"; do printf '[[interface]]\nname = "if%s"\n%b\n' $((number++)) "$lines"; done
        for code in 1 4; do
            printf '[[link]]\nname = "%s"\nlocal = [%s]\nremote = ["198.51.100.2:300%s"]\n' $code "$own" $code
            printf '[[linkset]]\nname = "%s"\nadjacent = %s\nlinks = ["%s"]\nrouting_context = %s\n' $code $code $code $code
        done
    } >/etc/sigrelay/sigrelay.toml
    timeout 120 systemctl start sigrelay
}

# Waits until the interfaces have these states.
await() {
    local states
    for _ in {1..60}; do
        states=$(sigrelay ctl --csv interfaces | tail -n +2 | cut -d, -f3 | xargs)
        [[ $states != "$*" ]] || return 0
        sleep 1
    done
    echo "the interfaces are \"$states\", and not \"$*\""
    return 1
}

await_alarm() {
    for _ in {1..20}; do
        ! grep "^interface.*$1" <(sigrelay ctl alarms) || return 0
        sleep 1
    done
    return 1
}

# A peer on a veth pair, in a namespace of its own.
add_neighbour() {
    [[ ! -e /run/netns/peer ]] || return 0
    ip netns add peer
    ip link add near type veth peer name far netns peer
    ip address add 198.51.100.1/24 dev near
    ip link set near up
    ip -n peer address add 198.51.100.2/24 dev far
    ip -n peer link set far up
}

load_from_neighbour() {
    ip netns exec peer sigrelay load --transport raw --node 198.51.100.1:2905 --local 198.51.100.2 \
        --sender pc=1,port=3001,rc=1 --receiver pc=4,port=3004,rc=4 --rate 100 --timeout 30 --seconds "$1"
}

touch /lab/up
while sleep 0.2; do
    [[ -e /lab/job ]] || continue
    mv /lab/job /run/job
    # shellcheck disable=SC1091 # The host writes it.
    (set -e; source /run/job) >/lab/output 2>&1
    echo $? >/lab/status.new
    mv /lab/status.new /lab/status
done
