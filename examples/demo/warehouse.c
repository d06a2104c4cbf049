// The demo's last hop, which is called over TTHeader. Its argument is the path of its IDL.

#include <stdio.h>
#include <tchannel.h>

static void find(tchannel_request_t *request, void *idl) {
  tchannel_bytes_t caller = tchannel_request_caller(request);
  char name[TCHANNEL_PRINTABLE_LEN];
  tchannel_printable(caller.data, caller.len, name);
  fprintf(stderr, "  C       warehouse::find, from %s, %u ms left, over TTHeader\n", name,
          tchannel_request_time_left(request));

  tchannel_span_t *entry, *search;
  tchannel_request_span(request, &entry);
  tchannel_span_start(entry, TCHANNEL_SPAN_LOCAL, "search shelves", NULL, NULL, 0, &search);
  // Items are shelved by the length of their name, around which their struct has eight bytes.
  char json[48];
  int len = snprintf(json, sizeof json, "{\"success\": \"A%zu\"}", tchannel_request_body(request).len - 8);
  tchannel_span_tag(search, "result", json);
  tchannel_span_end(search);
  tchannel_span_free(search);
  tchannel_span_free(entry);

  tchannel_buffer_t *result;
  if (tchannel_idl_to_thrift(idl, "Warehouse::find_result", json, (size_t)len, TCHANNEL_THRIFT_BINARY, &result)) {
    tchannel_request_fail(request, TCHANNEL_UNEXPECTED, tchannel_last_error());
    return;
  }
  tchannel_bytes_t body = tchannel_buffer_bytes(result);
  tchannel_request_respond(request, NULL, 0, body.data, body.len);
  tchannel_buffer_free(result);
}

int main(int argc, char **argv) {
  tchannel_idl_t *idl;
  tchannel_config_t *config;
  tchannel_channel_t *channel;
  if (tchannel_idl_new(argv[argc - 1], NULL, 0, &idl) ||
      tchannel_config_new("warehouse", &config) || tchannel_channel_new(config, &channel) ||
      tchannel_channel_register_thrift(channel, NULL, "Warehouse", "find", find, idl) ||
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
  tchannel_idl_free(idl);
  return 0;
}
