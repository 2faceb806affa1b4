#include "shim.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>

#define DESCRIPTORS 1024
#define POOL_CACHE 256
/* For each queue: both rings, the caches, and frames that wait for room in the ring. */
#define FRAMES_PER_QUEUE 8191

/* Not every failure sets rte_errno. */
static int last_error(void)
{
	return rte_errno ? -rte_errno : -EIO;
}

int shim_init(int argc, char **argv)
{
	return rte_eal_init(argc, argv) < 0 ? last_error() : 0;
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

int shim_open(const char *name, uint16_t queues, uint16_t mtu, int offload,
	      struct shim_device *device, const char **step)
{
	struct rte_eth_dev_info info;
	struct rte_eth_conf conf = { 0 };
	struct rte_ether_addr mac;
	uint16_t port, rx = DESCRIPTORS, tx = DESCRIPTORS;
	char pool[RTE_MEMPOOL_NAMESIZE];

	STEP("finding it", rte_eth_dev_get_port_by_name(name, &port));
	STEP("reading its limits", rte_eth_dev_info_get(port, &info));
	STEP("giving each worker a queue",
	     queues > info.max_rx_queues || queues > info.max_tx_queues ? -ERANGE : 0);

	conf.rxmode.mtu = mtu;
	conf.rx_adv_conf.rss_conf.rss_hf =
		info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_SCTP);
	if (queues > 1 && conf.rx_adv_conf.rss_conf.rss_hf)
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
	else
		conf.rx_adv_conf.rss_conf.rss_hf = 0;
	if (offload) {
		conf.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCTP_CKSUM;
		conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_SCTP_CKSUM;
	}
	STEP("configuring it", rte_eth_dev_configure(port, queues, queues, &conf));
	STEP("sizing its rings", rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx));

	int socket = rte_eth_dev_socket_id(port);
	device->room = RTE_MAX(RTE_MBUF_DEFAULT_DATAROOM, RTE_ALIGN_CEIL(mtu + 64, 1024));
	snprintf(pool, sizeof pool, "frames%u", port);
	device->pool = rte_pktmbuf_pool_create(pool, FRAMES_PER_QUEUE * queues, POOL_CACHE, 0,
					       RTE_PKTMBUF_HEADROOM + device->room, socket);
	STEP("allocating its buffers", device->pool ? 0 : last_error());
	for (uint16_t queue = 0; queue < queues; queue++) {
		STEP("setting up a receive queue",
		     rte_eth_rx_queue_setup(port, queue, rx, socket, NULL, device->pool));
		STEP("setting up a transmit queue",
		     rte_eth_tx_queue_setup(port, queue, tx, socket, NULL));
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
		       const struct shim_frame *frames, uint16_t count)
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
	return rte_eth_tx_burst(device->port, queue, mbufs, count);
}

void shim_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}
