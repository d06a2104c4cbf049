// Our C front end, at its managed level. ../measuring.py has the contract.

#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tchannel.h>
#include <time.h>
#include <unistd.h>

typedef struct {
  tchannel_call_t *call;
  unsigned char *body;
  double sent;
} worker_t;

static tchannel_channel_t *channel;
static size_t size;
static double start, end;
static long count;
static double times[1 << 16];
static sem_t finished;

static void check(tchannel_status_t status, const char *message) {
  if (status == TCHANNEL_OK) return;
  fprintf(stderr, "%s\n", message ? message : tchannel_last_error());
  exit(1);
}

static double now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec * 1e3 + (double)now.tv_nsec / 1e6;
}

static void echo(tchannel_request_t *request, void *unused) {
  (void)unused;
  tchannel_bytes_t headers = tchannel_request_headers(request), body = tchannel_request_body(request);
  tchannel_request_respond(request, headers.data, headers.len, body.data, body.len);
}

static void answered(tchannel_status_t status, const tchannel_response_t *response,
                     const char *message, void *user_data) {
  worker_t *worker = user_data;
  check(status, message);
  tchannel_bytes_t body = tchannel_response_body(response);
  check(body.len != size || memcmp(body.data, worker->body, size), "wrong answer");
  double now = now_ms();
  if (now >= end) {
    sem_post(&finished);
    return;
  }
  if (now >= start) times[count++ & 0xffff] = 1000 * (now - worker->sent);
  worker->sent = now;
  check(tchannel_channel_call_async(channel, worker->call, answered, worker, NULL), NULL);
}

static int compare(const void *a, const void *b) {
  return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int argc, char **argv) {
  tchannel_config_t *config;
  check(tchannel_config_new("echo", &config) || tchannel_channel_new(config, &channel), NULL);
  if (argc < 7) {
    check(tchannel_channel_register(channel, NULL, "raw", "echo", echo, NULL), NULL);
    check(tchannel_channel_listen(channel, ""), NULL);
    printf("listening on %s\n", tchannel_channel_host_port(channel));
    fflush(stdout);
    return pause();
  }

  int in_flight = atoi(argv[3]);
  size = (size_t)atol(argv[4]);
  puts("started");
  fflush(stdout);
  start = now_ms() + atof(argv[5]);
  end = start + atof(argv[6]);
  sem_init(&finished, 0, 0);
  for (int i = 0; i < in_flight; i++) {
    worker_t *worker = malloc(sizeof *worker);
    worker->body = memset(malloc(size + 1), i, size);
    worker->sent = now_ms();
    check(tchannel_call_new("echo", "echo", &worker->call) ||
              tchannel_call_set_peer(worker->call, argv[2]) ||
              tchannel_call_set_body(worker->call, worker->body, size) ||
              tchannel_channel_call_async(channel, worker->call, answered, worker, NULL),
          NULL);
  }
  for (int i = 0; i < in_flight; i++) sem_wait(&finished);
  size_t kept = count < 1 << 16 ? (size_t)count : 1 << 16;
  qsort(times, kept, sizeof *times, compare);
  printf("%ld %f %f\n", count, times[kept / 2], times[kept * 99 / 100]);
  return 0;
}
