// Our C front end, at its managed level, as a worker. ../README.md has the contract.

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tchannel.h>
#include <time.h>
#include <unistd.h>

#define MIB (1 << 20)

static tchannel_channel_t *channel;
static atomic_int started, late, busy;
static sem_t slots, calls_ended;

// A request, the name of its work, and the first line of its body.
typedef struct {
  tchannel_request_t *request;
  bool is_thrift;
  char name[16], line[256];
} job_t;

static long long micros(void) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

static void sleep_ms(long millis) { nanosleep(&(struct timespec){0, millis * 1000000}, NULL); }

static void spin(void) {
  for (long long until = micros() + 5000; micros() < until;) {
  }
}

static bool is(const job_t *job, const char *name) { return strcmp(job->name, name) == 0; }

// Answers with `text`, or else with `len` letters. A Thrift result is a struct of one binary field.
static void answer(job_t *job, const char *text, size_t len) {
  uint8_t *result = malloc(len + 8);
  memcpy(result, (uint8_t[]){11, 0, 0, 0, len >> 16 & 255, len >> 8 & 255, len & 255}, 7);
  if (text) memcpy(result + 7, text, len);
  else memset(result + 7, 'x', len);
  result[len + 7] = 0;
  if (job->is_thrift) tchannel_request_respond(job->request, NULL, 0, result, len + 8);
  else tchannel_request_respond(job->request, NULL, 0, result + 7, len);
  free(result);
  free(job);
}

static void count_busy(tchannel_status_t status, const tchannel_response_t *response,
                       const char *message, void *unused) {
  (void)response, (void)message, (void)unused;
  busy += status == TCHANNEL_BUSY;
  sem_post(&calls_ended);
}

static int flood(const char *peer) {
  static char body[MIB];
  tchannel_call_t *call;
  tchannel_call_new("worker", "block", &call);
  tchannel_call_set_peer(call, peer);
  tchannel_call_set_body(call, body, MIB);
  tchannel_call_set_timeout(call, 2000);
  for (int i = 0; i < 64; i++) tchannel_channel_call_async(channel, call, count_busy, NULL, NULL);
  for (int i = 0; i < 64; i++) sem_wait(&calls_ended);
  tchannel_call_free(call);
  return atomic_exchange(&busy, 0);
}

// Does the work that waits, on a thread of its own.
static void *wait_and_answer(void *argument) {
  job_t *job = argument;
  char text[16] = "";
  if (is(job, "query")) {
    sem_wait(&slots);
    sleep_ms(20);
    sem_post(&slots);
  } else if (is(job, "mixed")) {
    sleep_ms(10);
    spin();
  } else if (is(job, "hold")) {
    while (access(job->line, F_OK)) sleep_ms(100);
  } else if (is(job, "flood")) {
    snprintf(text, sizeof text, "%d", flood(job->line));
  } else {
    sleep_ms(100);
    answer(job, NULL, 8 * MIB);
    return NULL;
  }
  answer(job, text, strlen(text));
  return NULL;
}

static job_t *read_job(tchannel_request_t *request, const char *name) {
  tchannel_bytes_t body = tchannel_request_body(request);
  job_t *job = calloc(1, sizeof *job);
  char start[sizeof job->line] = "";
  size_t skipped = name ? 0 : 7, len = body.len - skipped;
  memcpy(start, body.data + skipped, len < sizeof start ? len : sizeof start - 1);
  *job = (job_t){.request = request, .is_thrift = !name};
  if (name) strcpy(job->name, name);
  if (name) sscanf(start, "%255[^\n]", job->line);
  else sscanf(start, "%15s %255[^\n]", job->name, job->line);
  return job;
}

static void work(tchannel_request_t *request, void *name) {
  job_t *job = read_job(request, name);
  char text[32] = "";
  pthread_t thread;
  if (!(is(job, "block") || is(job, "flood") || is(job, "counts"))) {
    started++;
    late += atoll(job->line) > 0 && micros() > atoll(job->line);
  }
  if (is(job, "compute") || (is(job, "block") && strcmp(job->line, "briefly") == 0)) {
    spin();
  } else if (is(job, "block")) {
    while (job->line[0] == '/' && access(job->line, F_OK)) sleep_ms(5);
  } else if (is(job, "counts")) {
    snprintf(text, sizeof text, "%d %d", started, late);
  } else if (is(job, "produce") && !job->line[0]) {
    answer(job, NULL, 8 * MIB);
    return;
  } else {
    if (pthread_create(&thread, NULL, wait_and_answer, job) || pthread_detach(thread)) abort();
    return;
  }
  answer(job, text, strlen(text));
}

static tchannel_status_t set_option(tchannel_config_t *config, char *word) {
  const char *name = strtok(word, "="), *value = strtok(NULL, "");
  if (strcmp(name, "handler_threads") == 0)
    return tchannel_config_set_handler_threads(config, (uint16_t)atoi(value));
  return atoll(value) ? tchannel_config_set_number(config, name, atoll(value))
                      : tchannel_config_set_text(config, name, value);
}

int main(int count, char **words) {
  char *names[] = {"compute", "mixed", "query", "block", "hold", "produce", "flood", "counts"};
  tchannel_config_t *config;
  sem_init(&slots, 0, 4);
  sem_init(&calls_ended, 0, 0);
  tchannel_status_t status = tchannel_config_new("worker", &config);
  for (int i = 1; i < count && !status; i++) status = set_option(config, words[i]);
  if (!status) status = tchannel_channel_new(config, &channel);
  for (size_t i = 0; i < sizeof names / sizeof *names && !status; i++)
    status = tchannel_channel_register(channel, NULL, "raw", names[i], work, names[i]);
  if (status || tchannel_channel_register_thrift(channel, NULL, "Echo", "echo", work, NULL) ||
      tchannel_channel_listen(channel, "")) {
    fprintf(stderr, "%s\n", tchannel_last_error());
    return 1;
  }
  printf("listening on %s\n", tchannel_channel_host_port(channel));
  fflush(stdout);
  pause();
}
