#include "shim.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>
#include <rte_mempool.h>

#define DESCRIPTORS 1024
#define POOL_CACHE 256
/* For each queue: both rings, the caches, and frames that wait for room in the ring. */
#define FRAMES_PER_QUEUE 8191

/* DPDK 23.11 renamed it. */
#ifdef RTE_ETH_DEV_BONDING_MEMBER
#define BOND_MEMBER RTE_ETH_DEV_BONDING_MEMBER
#else
#define BOND_MEMBER RTE_ETH_DEV_BONDED_SLAVE
#endif

/* Not every failure sets rte_errno. */
static int last_error(void)
{
	return rte_errno ? -rte_errno : -EIO;
}

/* For each port. DPDK's interrupt thread sets these. */
static atomic_bool needs_restart[RTE_MAX_ETHPORTS];

static int on_port_event(uint16_t port, enum rte_eth_event_type event, void *own, void *theirs)
{
	(void)own;
	(void)theirs;
	/* A new device may get the number of one that has gone. */
	needs_restart[port] = event != RTE_ETH_EVENT_NEW;
	return 0;
}

/* The kernel asks for a card back through VFIO before it is unplugged, and waits for it. */
static void on_device_event(const char *name, enum rte_dev_event_type event, void *own)
{
	uint16_t port;

	(void)own;
	if (event == RTE_DEV_EVENT_REMOVE && rte_eth_dev_get_port_by_name(name, &port) == 0)
		needs_restart[port] = 1;
}

int shim_init(int argc, char **argv)
{
	static const enum rte_eth_event_type events[] = {
		RTE_ETH_EVENT_NEW,
		RTE_ETH_EVENT_INTR_RESET,
		RTE_ETH_EVENT_INTR_RMV,
		RTE_ETH_EVENT_RECOVERY_FAILED,
	};

	if (rte_eal_init(argc, argv) < 0)
		return last_error();
	for (size_t i = 0; i < RTE_DIM(events); i++) {
		int result = rte_eth_dev_callback_register(RTE_ETH_ALL, events[i], on_port_event, NULL);

		if (result < 0)
			return result;
	}
	return rte_dev_event_callback_register(NULL, on_device_event, NULL);
}

int shim_exists(const char *name)
{
	uint16_t port;

	return rte_eth_dev_get_port_by_name(name, &port) == 0;
}

int shim_has_link(const char *name)
{
	struct rte_eth_link link;
	uint16_t port;

	if (rte_eth_dev_get_port_by_name(name, &port))
		return 0;
	/* A driver that cannot tell is taken to have one. */
	return rte_eth_link_get_nowait(port, &link) || link.link_status == RTE_ETH_LINK_UP;
}

int shim_needs_restart(const char *name)
{
	uint16_t port;

	return rte_eth_dev_get_port_by_name(name, &port) || needs_restart[port] ||
	       rte_eth_dev_is_removed(port);
}

int shim_probe(const char *arguments)
{
	return rte_dev_probe(arguments);
}

void shim_release(const char *name, int is_pci)
{
	struct rte_eth_dev_info info;
	uint16_t port;

	if (rte_eth_dev_get_port_by_name(name, &port) == 0) {
		if (rte_eth_dev_info_get(port, &info) == 0 && *info.dev_flags & BOND_MEMBER)
			return;
		rte_eth_dev_stop(port);
		rte_eth_dev_close(port);
	}
	rte_eal_hotplug_remove(is_pci ? "pci" : "vdev", name);
}

void shim_register_thread(void)
{
	/* A thread that cannot register works all the same, with no cache of buffers. */
	if (rte_lcore_id() == LCORE_ID_ANY)
		rte_thread_register();
}

#define STEP(what, call)                    \
	do {                                \
		*step = what;               \
		int result = call;          \
		if (result < 0)             \
			return result;      \
	} while (0)

int shim_open(const char *name, const struct shim_settings *settings,
	      struct shim_device *device, const char **step)
{
	struct rte_eth_dev_info info;
	struct rte_eth_conf conf = { 0 };
	struct rte_ether_addr mac;
	uint16_t queues = settings->queues, mtu = settings->mtu;
	uint16_t port, rx = DESCRIPTORS, tx = DESCRIPTORS;
	char pool[RTE_MEMPOOL_NAMESIZE];

	STEP("finding it", rte_eth_dev_get_port_by_name(name, &port));
	STEP("reading its limits", rte_eth_dev_info_get(port, &info));
	STEP("giving each worker a queue",
	     queues > info.max_rx_queues || queues > info.max_tx_queues ? -ERANGE : 0);

	/* Some drivers take this as the limit on what they receive, and peers send up to 1500. */
	conf.rxmode.mtu = RTE_MAX(mtu, RTE_MIN(info.max_mtu, RTE_ETHER_MTU));
	conf.intr_conf.rmv = !!(*info.dev_flags & RTE_ETH_DEV_INTR_RMV);
	conf.rx_adv_conf.rss_conf.rss_hf =
		info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_SCTP);
	if (queues > 1 && conf.rx_adv_conf.rss_conf.rss_hf)
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
	else
		conf.rx_adv_conf.rss_conf.rss_hf = 0;
	if (settings->offload) {
		conf.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCTP_CKSUM;
		conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_SCTP_CKSUM;
	}
	STEP("configuring it", rte_eth_dev_configure(port, queues, queues, &conf));
	STEP("sizing its rings", rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx));

	int socket = rte_eth_dev_socket_id(port);
	device->room = RTE_MAX(RTE_MBUF_DEFAULT_DATAROOM, RTE_ALIGN_CEIL(mtu + 64, 1024));
	/* Each further member of a bond has rings of its own. */
	unsigned frames = FRAMES_PER_QUEUE + 2 * DESCRIPTORS * (RTE_MAX(settings->members, 1) - 1);

	snprintf(pool, sizeof pool, "frames%u", settings->pool);
	device->pool = rte_mempool_lookup(pool);
	if (!device->pool)
		device->pool = rte_pktmbuf_pool_create(pool, frames * queues, POOL_CACHE, 0,
						       RTE_PKTMBUF_HEADROOM + device->room, socket);
	STEP("allocating its buffers", device->pool ? 0 : last_error());
	for (uint16_t queue = 0; queue < queues; queue++) {
		STEP("setting up a receive queue",
		     rte_eth_rx_queue_setup(port, queue, rx, socket, NULL, device->pool));
		STEP("setting up a transmit queue",
		     rte_eth_tx_queue_setup(port, queue, tx, socket, NULL));
	}
	if (mtu > RTE_ETHER_MTU) {
		/* mlx5, ena and af_xdp ignore the MTU in the configuration. Others lack this call. */
		int outcome = rte_eth_dev_set_mtu(port, mtu);

		STEP("setting its MTU", outcome == -ENOTSUP ? 0 : outcome);
	}
	STEP("starting it", rte_eth_dev_start(port));
	/* For neighbour discovery. A device that refuses has no multicast filter to open. */
	rte_eth_allmulticast_enable(port);
	STEP("reading its address", rte_eth_macaddr_get(port, &mac));

	device->port = port;
	device->checks_sctp = conf.rxmode.offloads != 0;
	device->seals_sctp = conf.txmode.offloads != 0;
	memcpy(device->mac, mac.addr_bytes, sizeof device->mac);
	return 0;
}

void shim_close(const struct shim_device *device)
{
	rte_eth_dev_stop(device->port);
	rte_eth_dev_close(device->port);
}

void shim_drops(const struct shim_device *device, uint64_t *four)
{
	struct rte_eth_stats stats;

	if (rte_eth_stats_get(device->port, &stats))
		return;
	four[0] = stats.imissed;
	four[1] = stats.rx_nombuf;
	four[2] = stats.ierrors;
	four[3] = stats.oerrors;
}

uint16_t shim_receive(const struct shim_device *device, uint16_t queue, struct shim_frame *frames,
		      uint16_t most)
{
	struct rte_mbuf *mbufs[SHIM_BURST];
	uint16_t count = rte_eth_rx_burst(device->port, queue, mbufs, most);

	for (uint16_t i = 0; i < count; i++) {
		struct rte_mbuf *mbuf = mbufs[i];
		int checked = device->checks_sctp &&
			(mbuf->packet_type & RTE_PTYPE_L4_MASK) == RTE_PTYPE_L4_SCTP &&
			(mbuf->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK) == RTE_MBUF_F_RX_L4_CKSUM_GOOD;

		frames[i] = (struct shim_frame){
			.mbuf = mbuf,
			.data = rte_pktmbuf_mtod(mbuf, uint8_t *),
			/* Of a frame in several segments, the first: it fails the IP length check. */
			.length = RTE_MIN(mbuf->data_len, mbuf->buf_len - mbuf->data_off),
			.flags = checked ? SHIM_SCTP_CHECKSUM : 0,
		};
	}
	return count;
}

int shim_allocate(const struct shim_device *device, struct shim_frame *frames, uint16_t count)
{
	struct rte_mbuf *mbufs[SHIM_BURST];

	if (rte_pktmbuf_alloc_bulk(device->pool, mbufs, count))
		return -ENOMEM;
	for (uint16_t i = 0; i < count; i++)
		frames[i] = (struct shim_frame){
			.mbuf = mbufs[i],
			.data = rte_pktmbuf_mtod(mbufs[i], uint8_t *),
			.length = device->room,
		};
	return 0;
}

uint16_t shim_transmit(const struct shim_device *device, uint16_t queue,
		       struct shim_frame *frames, uint16_t count)
{
	struct rte_mbuf *mbufs[SHIM_BURST];

	for (uint16_t i = 0; i < count; i++) {
		struct rte_mbuf *mbuf = mbufs[i] = frames[i].mbuf;
		int ipv6 = frames[i].flags & SHIM_IPV6;

		mbuf->pkt_len = mbuf->data_len = frames[i].length;
		if (frames[i].link_header) {
			mbuf->ol_flags = RTE_MBUF_F_TX_SCTP_CKSUM |
				(ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4);
			mbuf->l2_len = frames[i].link_header;
			mbuf->l3_len = ipv6 ? 40 : 20;
		}
	}

	uint16_t sent = rte_eth_tx_burst(device->port, queue, mbufs, count);

	/* A bond moves what its members did not take to the end of the array. */
	for (uint16_t i = sent; i < count; i++)
		for (uint16_t from = 0; frames[i].mbuf != mbufs[i] && from < count; from++)
			if (frames[from].mbuf == mbufs[i]) {
				struct shim_frame other = frames[i];

				frames[i] = frames[from];
				frames[from] = other;
			}
	return sent;
}

void shim_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}
