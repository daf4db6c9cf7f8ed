// Replay a capture from make_big.py onto eth0, and print the rate reached.
//   replay CAPTURE PACKETS_A_SECOND PACKETS
// Each pass over the capture has new addresses, so its flows are new. A rate of 0 is the highest.
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { BURST = 256, FILE_HEADER = 24, RECORD_HEADER = 16, SOURCE = 26, TARGET = 30 };

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + t.tv_nsec * 1e-9;
}

int main(int argc, char **argv) {
  if (argc != 4) return fputs("replay CAPTURE PACKETS_A_SECOND PACKETS\n", stderr), 2;
  int file = open(argv[1], O_RDONLY), out = socket(AF_PACKET, SOCK_RAW, 0), on = 1;
  size_t size = lseek(file, 0, SEEK_END), at = FILE_HEADER;
  uint8_t *data = mmap(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_POPULATE, file, 0);
  struct sockaddr_ll link = {.sll_family = AF_PACKET, .sll_ifindex = if_nametoindex("eth0")};
  if (data == MAP_FAILED || bind(out, (void *)&link, sizeof link)) return perror("replay"), 1;
  setsockopt(out, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof on);
  static struct mmsghdr messages[BURST];
  static struct iovec frames[BURST];
  double rate = atof(argv[2]), began = now();
  long sent = 0, wanted = atol(argv[3]), pass = 0;
  for (long burst = 0; burst < wanted / BURST; burst++) {
    for (int i = 0; i < BURST; i++) {
      if (at >= size) at = FILE_HEADER, pass++;
      uint32_t kept;
      memcpy(&kept, data + at + 8, sizeof kept);
      uint8_t *frame = data + at + RECORD_HEADER;
      frame[SOURCE] = frame[TARGET] = 10 + pass % 100;
      frames[i] = (struct iovec){frame, kept};
      messages[i].msg_hdr = (struct msghdr){.msg_iov = &frames[i], .msg_iovlen = 1};
      at += RECORD_HEADER + kept;
    }
    double early = rate ? began + sent / rate - now() : 0;
    if (early > 0) usleep(early * 1e6);
    int count = sendmmsg(out, messages, BURST, 0);
    if (count < 0) return perror("replay"), 1;
    sent += count;
  }
  printf("%.0f\n", sent / (now() - began));
}
