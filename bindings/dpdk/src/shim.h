/* DPDK's inline functions and version-dependent structures, behind plain calls.
 * Functions that return int give a negative errno on failure. */
#include <stdint.h>

#define SHIM_BURST 64
/* Receiving: the device found the SCTP checksum good. Sending: it is to compute one. */
#define SHIM_SCTP_CHECKSUM 1
#define SHIM_IPV6 2

struct rte_mbuf;
struct rte_mempool;

struct shim_frame {
	struct rte_mbuf *mbuf;
	uint8_t *data;
	uint16_t length;
	uint8_t flags;
	/* The Ethernet header's length, for a checksum that the device computes. */
	uint8_t link_header;
};

struct shim_device {
	struct rte_mempool *pool;
	uint16_t port;
	/* How many octets a frame can hold. */
	uint16_t room;
	uint8_t mac[6];
	uint8_t checks_sctp;
	uint8_t seals_sctp;
};

struct shim_settings {
	/* A device that is opened again with this number gets the same buffers. */
	uint16_t pool;
	uint16_t queues;
	uint16_t mtu;
	uint16_t members;
	uint8_t offload;
};

int shim_init(int argc, char **argv);
void shim_register_thread(void);
/* These three return 1 or 0. */
int shim_exists(const char *name);
int shim_has_link(const char *name);
int shim_needs_restart(const char *name);
int shim_probe(const char *arguments);
void shim_release(const char *name, int is_pci);
/* On failure, `step` says what was being done. */
int shim_open(const char *name, const struct shim_settings *settings,
	      struct shim_device *device, const char **step);
void shim_close(const struct shim_device *device);
void shim_drops(const struct shim_device *device, uint64_t *four);
/* At most SHIM_BURST frames in each of these calls. */
uint16_t shim_receive(const struct shim_device *device, uint16_t queue, struct shim_frame *frames,
		      uint16_t most);
int shim_allocate(const struct shim_device *device, struct shim_frame *frames, uint16_t count);
/* The frames that were not sent are left at the end, though perhaps not those that began there. */
uint16_t shim_transmit(const struct shim_device *device, uint16_t queue,
		       struct shim_frame *frames, uint16_t count);
void shim_free(struct rte_mbuf *mbuf);
