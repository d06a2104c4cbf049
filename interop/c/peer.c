// Our C front end, at its managed level, as a peer. ../README.md has the contract.

#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <tchannel.h>
#include <time.h>

static sem_t finished;
static tchannel_idl_t *idl;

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

// Converts a method's "args" or "result" with tchannel_idl_to_thrift or tchannel_idl_to_json.
static tchannel_buffer_t *convert(bool to_thrift, const char *method, const char *part,
                                  const void *from, size_t len) {
  char type[64];
  tchannel_buffer_t *to;
  snprintf(type, sizeof type, "SimpleService::%s_%s", method, part);
  if ((to_thrift ? tchannel_idl_to_thrift : tchannel_idl_to_json)(idl, type, from, len,
                                                                  TCHANNEL_THRIFT_BINARY, &to))
    fprintf(stderr, "%s\n", tchannel_last_error());
  return to;
}

static void serve_thrift(tchannel_request_t *request, void *method) {
  tchannel_bytes_t headers = tchannel_request_headers(request), body = tchannel_request_body(request);
  bool thrown = strcmp(method, "Simple") == 0;
  tchannel_buffer_t *args = convert(false, method, "args", body.data, body.len);
  tchannel_bytes_t json = tchannel_buffer_bytes(args);
  char *text = malloc(json.len + 64);
  int len = thrown ? sprintf(text, "{\"simpleErr\":{\"message\":\"boom\"}}")
                   : sprintf(text, "{\"success%.*s", (int)json.len - 5, json.data + 5);
  tchannel_buffer_t *result = convert(true, method, "result", text, (size_t)len);
  tchannel_response_t *response;
  body = tchannel_buffer_bytes(result);
  tchannel_response_new(headers.data, headers.len, body.data, body.len, &response);
  tchannel_response_set_failed(response, thrown);
  tchannel_request_respond_with(request, response);
  tchannel_response_free(response);
  tchannel_buffer_free(result);
  tchannel_buffer_free(args);
  free(text);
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

// It takes one header at most.
static void call_thrift(tchannel_channel_t *channel, char **words) {
  char key[32], value[32], json[96] = "{}";
  words[7][from_hex(words[7])] = 0;
  size_t count = sscanf(words[7], "{\"%31[^\"]\": \"%31[^\"]", key, value) == 2;
  tchannel_header_t header = {{(uint8_t *)key, count ? strlen(key) : 0},
                              {(uint8_t *)value, count ? strlen(value) : 0}};
  tchannel_buffer_t *headers, *args = convert(true, words[4], "args", words[8], from_hex(words[8]));
  tchannel_call_t *call;
  tchannel_response_t *response;
  tchannel_thrift_headers_encode(&header, count, &headers);
  tchannel_call_new_thrift(words[3], "SimpleService", words[4], &call);
  tchannel_call_set_peer(call, words[1]);
  tchannel_call_set_headers(call, tchannel_buffer_bytes(headers).data, tchannel_buffer_bytes(headers).len);
  tchannel_call_set_body(call, tchannel_buffer_bytes(args).data, tchannel_buffer_bytes(args).len);
  tchannel_status_t status = tchannel_channel_call(channel, call, &response);
  if (response) {
    tchannel_bytes_t got = tchannel_response_headers(response), body = tchannel_response_body(response);
    tchannel_thrift_headers_decode(got.data, got.len, &header, 1, &count);
    if (count)
      snprintf(json, sizeof json, "{\"%.*s\":\"%.*s\"}", (int)header.key.len, header.key.data,
               (int)header.value.len, header.value.data);
    tchannel_buffer_t *result = convert(false, words[4], "result", body.data, body.len);
    fputs(status ? "failed" : "ok", stdout);
    print_hex((tchannel_bytes_t){(uint8_t *)json, strlen(json)});
    print_hex(tchannel_buffer_bytes(result));
    putchar('\n');
    tchannel_buffer_free(result);
  } else {
    printf("error %d %s\n", status, tchannel_last_error());
  }
  tchannel_response_free(response);
  tchannel_call_free(call);
  tchannel_buffer_free(headers);
  tchannel_buffer_free(args);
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

#include "streams.h"
// After it, for its helpers.
#include "fleet.h"

static tchannel_status_t set_options(tchannel_config_t *config) {
  const char *rest = getenv("PEER_OPTIONS");
  char name[64];
  int value, len;
  for (; rest && sscanf(rest, " %63[^=]=%d%n", name, &value, &len) == 2; rest += len) {
    tchannel_status_t status = tchannel_config_set_number(config, name, value);
    if (status) return status;
  }
  return TCHANNEL_OK;
}

typedef struct {
  pthread_t thread;
  tchannel_channel_t *channel;
  // Negative for the default.
  long timeout;
} closer_t;

static void *close_channel(void *argument) {
  const closer_t *closer = argument;
  if (closer->timeout < 0) tchannel_channel_close(closer->channel);
  else tchannel_channel_close_within(closer->channel, (uint32_t)closer->timeout);
  puts("event closed");
  return NULL;
}

int main(void) {
  tchannel_config_t *config;
  tchannel_channel_t *channel;
  setvbuf(stdout, NULL, _IOLBF, 1 << 16);
  sem_init(&finished, 0, 0);
  if (tchannel_config_new("peer", &config) || tchannel_config_set_handler_threads(config, 16) ||
      set_options(config) || tchannel_channel_new(config, &channel) ||
      tchannel_channel_register(channel, NULL, "raw", "echo", echo, NULL) ||
      tchannel_channel_register(channel, NULL, "json", "jecho", echo, NULL) ||
      tchannel_channel_register(channel, NULL, "raw", "fail", echo, "") ||
      tchannel_channel_register(channel, NULL, "json", "jfail", echo,
                                "{\"type\":\"error\",\"message\":\"boom\"}") ||
      tchannel_channel_register(channel, NULL, "raw", "busy", refuse, "try later") ||
      tchannel_channel_register(channel, NULL, "raw", "throw", refuse, NULL) ||
      tchannel_channel_register(channel, NULL, "raw", "hang", hang, NULL) ||
      tchannel_idl_new("simple.thrift", NULL, 0, &idl) ||
      tchannel_channel_publish_idl(channel, NULL, idl) ||
      tchannel_channel_register_thrift(channel, NULL, "SimpleService", "Call", serve_thrift, "Call") ||
      tchannel_channel_register_thrift(channel, NULL, "SimpleService", "Simple", serve_thrift, "Simple") ||
      tchannel_channel_register_thrift(channel, NULL, "Fleet", "Act", act, channel) ||
      tchannel_channel_register_thrift(channel, NULL, "Fleet", "Notify", notify, NULL) ||
      tchannel_channel_register_stream(channel, NULL, "raw", "mirror", mirror, NULL) ||
      tchannel_channel_register_stream(channel, NULL, "raw", "broken", broken, NULL) ||
      tchannel_channel_register_stream(channel, NULL, "sthrift", "SimpleService::Mirror", mirror, NULL) ||
      tchannel_channel_register_stream(channel, "web", "http", "", web, NULL) ||
      tchannel_channel_listen(channel, "")) {
    fprintf(stderr, "%s\n", tchannel_last_error());
    return 1;
  }
  tchannel_config_free(config);
  printf("listening on %s\n", tchannel_channel_host_port(channel));

  char *line = NULL, *words[9];
  closer_t closers[4];
  size_t closing = 0;
  for (size_t capacity = 0; getline(&line, &capacity, stdin) > 0;) {
    for (int i = 0; i < 9; i++) words[i] = strtok(i ? NULL : line, " \n");
    if (strcmp(words[0], "call") == 0) {
      (strcmp(words[2], "thrift") ? call : call_thrift)(channel, words);
    } else if (strcmp(words[0], "fleet") == 0) {
      fleet(channel, words);
    } else if (strcmp(words[0], "close") == 0) {
      if (closing == sizeof closers / sizeof *closers) abort();
      closer_t *closer = &closers[closing++];
      *closer = (closer_t){.channel = channel, .timeout = *words[1] == '-' ? -1 : atol(words[1])};
      pthread_create(&closer->thread, NULL, close_channel, closer);
      puts("ok x x");
    } else if (strcmp(words[0], "http") == 0) {
      fetch(channel, words);
    } else if (strcmp(words[0], "ping") != 0) {
      stream(channel, words);
    } else {
      tchannel_status_t status = tchannel_channel_ping(channel, words[1], 5000);
      status ? printf("error %d %s\n", status, tchannel_last_error()) : puts("ok x x");
    }
  }
  free(line);
  if (closing) tchannel_channel_close_within(channel, 0);
  while (closing) pthread_join(closers[--closing].thread, NULL);
  tchannel_channel_free(channel);
  tchannel_idl_free(idl);
  return 0;
}
