// A service and its client in one process, on managed channels.
//   cc greeter.c $(pkg-config --cflags --libs tchannel)

#include <stdio.h>
#include <stdlib.h>
#include <tchannel.h>

static void check(tchannel_status_t status) {
  if (status == TCHANNEL_OK) return;
  fprintf(stderr, "%s: %s\n", tchannel_status_name(status), tchannel_last_error());
  exit(1);
}

static void greet(tchannel_request_t *request, void *user_data) {
  (void)user_data;
  tchannel_bytes_t name = tchannel_request_body(request);
  char greeting[64];
  if (name.len > 40) {
    tchannel_request_fail(request, TCHANNEL_BAD_REQUEST, "the name is too long");
    return;
  }
  int len = snprintf(greeting, sizeof greeting, "Hello, %.*s!", (int)name.len, name.data);
  tchannel_request_respond(request, NULL, 0, greeting, (size_t)len);
}

static tchannel_channel_t *open_channel(const char *name) {
  tchannel_config_t *config;
  tchannel_channel_t *channel;
  check(tchannel_config_new(name, &config));
  check(tchannel_channel_new(config, &channel));
  tchannel_config_free(config);
  return channel;
}

int main(void) {
  tchannel_channel_t *server = open_channel("greeter"), *client = open_channel("client");
  check(tchannel_channel_register(server, NULL, "raw", "greet", greet, NULL));
  check(tchannel_channel_listen(server, "127.0.0.1:0"));

  tchannel_call_t *call;
  tchannel_response_t *response;
  check(tchannel_call_new("greeter", "greet", &call));
  check(tchannel_call_set_peer(call, tchannel_channel_host_port(server)));
  check(tchannel_call_set_body(call, "Ada", 3));
  check(tchannel_call_set_timeout(call, 5000));
  check(tchannel_channel_call(client, call, &response));
  tchannel_bytes_t greeting = tchannel_response_body(response);
  printf("%.*s\n", (int)greeting.len, greeting.data);

  tchannel_response_free(response);
  tchannel_call_free(call);
  check(tchannel_channel_close(server));
  tchannel_channel_free(client);
  tchannel_channel_free(server);
  return 0;
}
