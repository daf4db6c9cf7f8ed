// A chain of store-and-forward FIFO links between two TUN devices, in real time.
//   wire SECONDS SEED NETNS_A NETNS_B FORWARD_HOPS REVERSE_HOPS
// Hops are "bps:delay_s:queue_bytes:cross_load:overhead_bytes", joined by commas. Each namespace
// must hold a TUN device named wire0. A packet that enters with an IPv4 TTL of k crosses k links,
// then is dropped without an ICMP reply. It spins on one core and stops after SECONDS.
#define _GNU_SOURCE
#include <math.h>

#include "../hosts/tun.h"

enum { MAX_HOPS = 16, RING = 1 << 14, MTU = 1500 };
typedef struct { double bps, delay, queue, load, overhead, free_at, next_cross; } Hop;
typedef struct { double due; int size; unsigned char bytes[MTU]; } Packet;
typedef struct { int in, out, hops; unsigned head, tail; Hop hop[MAX_HOPS]; Packet ring[RING]; } Path;

// The time at which the last bit leaves the link, or 0 if the queue was full.
static double transmit(Hop *h, double at, int size) {
  if ((h->free_at - at) * h->bps / 8 > h->queue) return 0;
  return h->free_at = fmax(h->free_at, at) + (size + h->overhead) * 8 / h->bps;
}

// Poisson cross traffic: 40, 550 and 1500 bytes make up 50%, 25% and 25% of the packets.
static void run_cross_traffic(Hop *h, double until) {
  if (h->load <= 0) return;
  double gap = (532.5 + h->overhead) * 8 / (h->bps * h->load);
  h->next_cross = fmax(h->next_cross, until - 300 * gap);  // older arrivals have drained
  for (; h->next_cross < until; h->next_cross -= gap * log(1 - drand48())) {
    double u = drand48();
    transmit(h, h->next_cross, u < .5 ? 40 : u < .75 ? 550 : 1500);
  }
}

static void admit(Path *p) {
  Packet *packet = &p->ring[p->tail % RING];
  if (p->tail - p->head == RING || (packet->size = read(p->in, packet->bytes, MTU)) <= 0) return;
  int ttl = packet->bytes[0] >> 4 == 4 ? packet->bytes[8] : MAX_HOPS;
  double t = now();
  for (int i = 0; i < p->hops; i++) {
    if (i >= ttl) return;
    run_cross_traffic(&p->hop[i], t);
    if (!(t = transmit(&p->hop[i], t, packet->size))) return;
    t += p->hop[i].delay;
  }
  packet->due = t;
  p->tail++;
}

static void deliver(Path *p) {
  Packet *packet = &p->ring[p->head % RING];
  if (p->head == p->tail || packet->due > now()) return;
  if (write(p->out, packet->bytes, packet->size) < 0) perror("wire: write");
  p->head++;
}

static void parse(Path *p, char *spec) {
  for (char *s = strtok(spec, ","); s && p->hops < MAX_HOPS; s = strtok(NULL, ",")) {
    Hop *h = &p->hop[p->hops++];
    sscanf(s, "%lf:%lf:%lf:%lf:%lf", &h->bps, &h->delay, &h->queue, &h->load, &h->overhead);
  }
}

int main(int argc, char **argv) {
  static Path forward, reverse;
  if (argc != 7) return fputs("wire SECONDS SEED NETNS_A NETNS_B FORWARD REVERSE\n", stderr), 2;
  srand48(atol(argv[2]));
  memset(&forward, 0, sizeof forward), memset(&reverse, 0, sizeof reverse);  // fault the pages in
  forward.in = reverse.out = open_tun(argv[3]);
  forward.out = reverse.in = open_tun(argv[4]);
  parse(&forward, argv[5]), parse(&reverse, argv[6]);
  puts("ready"), fflush(stdout);
  for (double end = now() + atof(argv[1]); now() < end;)
    deliver(&forward), admit(&forward), deliver(&reverse), admit(&reverse);
}
