// The demo's last hop.

#include <stdio.h>
#include <tchannel.h>

static void find(tchannel_request_t *request, void *user_data) {
  (void)user_data;
  tchannel_bytes_t caller = tchannel_request_caller(request);
  char name[TCHANNEL_PRINTABLE_LEN], shelf[32];
  tchannel_printable(caller.data, caller.len, name);
  fprintf(stderr, "  C       warehouse::find, from %s, %u ms left\n", name,
          tchannel_request_time_left(request));
  // Items are shelved by the length of their name.
  int len = snprintf(shelf, sizeof shelf, "A%zu", tchannel_request_body(request).len);
  tchannel_request_respond(request, "C", 1, shelf, (size_t)len);
}

int main(void) {
  tchannel_config_t *config;
  tchannel_channel_t *channel;
  if (tchannel_config_new("warehouse", &config) || tchannel_channel_new(config, &channel) ||
      tchannel_channel_register(channel, NULL, "raw", "find", find, NULL) ||
      tchannel_channel_listen(channel, "")) {
    fprintf(stderr, "%s\n", tchannel_last_error());
    return 1;
  }
  tchannel_config_free(config);
  printf("listening on %s\n", tchannel_channel_host_port(channel));
  fflush(stdout);
  while (getchar() != EOF) continue;
  tchannel_channel_close(channel);
  tchannel_channel_free(channel);
  return 0;
}
