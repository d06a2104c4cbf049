// Our C front end, at its managed level, as a peer. ../README.md has the contract.

#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tchannel.h>
#include <time.h>

static sem_t finished;

static void sleep_ms(long millis) {
  nanosleep(&(struct timespec){millis / 1000, millis % 1000 * 1000000}, NULL);
}

// With user data, the answer is an application error.
static void echo(tchannel_request_t *request, void *fail) {
  tchannel_bytes_t headers = tchannel_request_headers(request), body = tchannel_request_body(request);
  tchannel_response_t *response;
  if (fail && *(const char *)fail) body = (tchannel_bytes_t){fail, strlen(fail)};
  tchannel_response_new(headers.data, headers.len, body.data, body.len, &response);
  tchannel_response_set_failed(response, fail != NULL);
  tchannel_request_respond_with(request, response);
  tchannel_response_free(response);
}

static void refuse(tchannel_request_t *request, void *busy) {
  tchannel_request_fail(request, busy ? TCHANNEL_BUSY : TCHANNEL_UNEXPECTED, busy ? busy : "thrown");
}

static void hang(tchannel_request_t *request, void *unused) {
  (void)unused;
  puts("event hang");
  while (!tchannel_request_is_cancelled(request)) sleep_ms(5);
  puts("event cancelled");
  tchannel_request_respond(request, NULL, 0, NULL, 0);
}

static void print_hex(tchannel_bytes_t bytes) {
  fputs(" x", stdout);
  for (size_t i = 0; i < 2 * bytes.len; i++)
    putchar_unlocked("0123456789abcdef"[bytes.data[i / 2] >> (i % 2 ? 0 : 4) & 15]);
}

// Decodes in place.
static size_t from_hex(char *word) {
  size_t len = strlen(word) / 2;
  for (size_t i = 0; i < 2 * len; i++) {
    int digit = word[i + 1] <= '9' ? word[i + 1] - '0' : word[i + 1] - 'a' + 10;
    word[i / 2] = (char)(i % 2 ? word[i / 2] | digit : digit << 4);
  }
  return len;
}

static void report(tchannel_status_t status, const tchannel_response_t *response,
                   const char *message, void *unused) {
  (void)unused;
  flockfile(stdout);
  if (response) {
    fputs(status == TCHANNEL_OK ? "ok" : "failed", stdout);
    print_hex(tchannel_response_headers(response));
    print_hex(tchannel_response_body(response));
    putchar('\n');
  } else {
    printf("error %d %s\n", status, message);
  }
  funlockfile(stdout);
  sem_post(&finished);
}

static void call(tchannel_channel_t *channel, char **words) {
  tchannel_call_t *call;
  tchannel_call_new(words[3], words[4], &call);
  tchannel_call_set_peer(call, words[1]);
  tchannel_call_set_scheme(call, words[2]);
  tchannel_call_set_timeout(call, (uint32_t)atol(words[5]));
  tchannel_call_set_headers(call, words[7], from_hex(words[7]));
  tchannel_call_set_body(call, words[8], from_hex(words[8]));
  if (atol(words[6])) {
    uint64_t id;
    tchannel_channel_call_async(channel, call, report, NULL, &id);
    sleep_ms(atol(words[6]));
    tchannel_channel_cancel(channel, id);
  } else {
    tchannel_response_t *response;
    tchannel_status_t status = tchannel_channel_call(channel, call, &response);
    report(status, response, tchannel_last_error(), NULL);
    tchannel_response_free(response);
  }
  sem_wait(&finished);
  tchannel_call_free(call);
}

int main(void) {
  tchannel_config_t *config;
  tchannel_channel_t *channel;
  setvbuf(stdout, NULL, _IOLBF, 1 << 16);
  sem_init(&finished, 0, 0);
  if (tchannel_config_new("peer", &config) || tchannel_config_set_handler_threads(config, 16) ||
      tchannel_channel_new(config, &channel) ||
      tchannel_channel_register(channel, NULL, "raw", "echo", echo, NULL) ||
      tchannel_channel_register(channel, NULL, "json", "jecho", echo, NULL) ||
      tchannel_channel_register(channel, NULL, "raw", "fail", echo, "") ||
      tchannel_channel_register(channel, NULL, "json", "jfail", echo,
                                "{\"type\":\"error\",\"message\":\"boom\"}") ||
      tchannel_channel_register(channel, NULL, "raw", "busy", refuse, "try later") ||
      tchannel_channel_register(channel, NULL, "raw", "throw", refuse, NULL) ||
      tchannel_channel_register(channel, NULL, "raw", "hang", hang, NULL) ||
      tchannel_channel_listen(channel, "")) {
    fprintf(stderr, "%s\n", tchannel_last_error());
    return 1;
  }
  tchannel_config_free(config);
  printf("listening on %s\n", tchannel_channel_host_port(channel));

  char *line = NULL, *words[9];
  for (size_t capacity = 0; getline(&line, &capacity, stdin) > 0;) {
    for (int i = 0; i < 9; i++) words[i] = strtok(i ? NULL : line, " \n");
    if (strcmp(words[0], "call") == 0) {
      call(channel, words);
    } else {
      tchannel_status_t status = tchannel_channel_ping(channel, words[1], 5000);
      status ? printf("error %d %s\n", status, tchannel_last_error()) : puts("ok x x");
    }
  }
  free(line);
  tchannel_channel_free(channel);
  return 0;
}
