// The part of peer.c whose bodies are streams.

enum { PATTERN_LEN = 100400, MAX_HEADERS = 16 };

static void mirror_after(tchannel_request_t *request, tchannel_bytes_t headers) {
  tchannel_response_t *head;
  tchannel_bytes_t chunk;
  tchannel_status_t status;
  tchannel_response_new(headers.data, headers.len, NULL, 0, &head);
  tchannel_request_start_response(request, head);
  tchannel_response_free(head);
  while (!(status = tchannel_request_read(request, &chunk)))
    tchannel_request_write(request, chunk.data, chunk.len);
  if (status == TCHANNEL_END) {
    tchannel_request_respond(request, NULL, 0, NULL, 0);
  } else {
    tchannel_request_fail(request, status, tchannel_last_error());
  }
}

static void mirror(tchannel_request_t *request, void *unused) {
  (void)unused;
  mirror_after(request, tchannel_request_headers(request));
}

static void broken(tchannel_request_t *request, void *unused) {
  (void)unused;
  tchannel_request_write(request, "", 1);
  tchannel_request_fail(request, TCHANNEL_BUSY, "try later");
}

static tchannel_bytes_t text(const char *string) {
  return (tchannel_bytes_t){(const uint8_t *)string, strlen(string)};
}

static bool named(tchannel_header_t header, const char *name) {
  return header.key.len == strlen(name) && !strncasecmp((const char *)header.key.data, name, header.key.len);
}

static void web(tchannel_request_t *request, void *unused) {
  (void)unused;
  static _Thread_local char line[1 << 15];
  tchannel_bytes_t bytes = tchannel_request_headers(request), method, url;
  tchannel_header_t headers[MAX_HEADERS + 1];
  tchannel_buffer_t *head;
  size_t count, kept = 0;
  tchannel_http_request_decode(bytes.data, bytes.len, &method, &url, headers, MAX_HEADERS, &count);
  for (size_t i = 0; i < count && i < MAX_HEADERS; i++)
    if (named(headers[i], "x-a")) headers[kept++] = headers[i];
  snprintf(line, sizeof line, "%.*s %.*s", (int)method.len, method.data, (int)url.len, url.data);
  headers[kept++] = (tchannel_header_t){text("x-line"), text(line)};
  tchannel_http_response_encode(201, "Created", headers, kept, &head);
  mirror_after(request, tchannel_buffer_bytes(head));
  tchannel_buffer_free(head);
}

static void print_ok(tchannel_bytes_t headers, tchannel_bytes_t body) {
  fputs("ok", stdout);
  print_hex(headers);
  print_hex(body);
  putchar('\n');
}

static void fetch(tchannel_channel_t *channel, char **words) {
  static char summary[1 << 15];
  tchannel_header_t headers[MAX_HEADERS] = {{text("x-a"), text("1")}, {text("x-a"), text("2")}};
  tchannel_buffer_t *head;
  tchannel_call_t *call;
  tchannel_response_t *response;
  tchannel_http_request_encode(words[2], words[3], headers, 2, &head);
  tchannel_call_new("web", "http", &call);
  tchannel_call_set_peer(call, words[1]);
  tchannel_call_set_scheme(call, "http");
  tchannel_call_set_headers(call, tchannel_buffer_bytes(head).data, tchannel_buffer_bytes(head).len);
  tchannel_call_set_body(call, words[4], from_hex(words[4]));
  tchannel_status_t status = tchannel_channel_call(channel, call, &response);
  if (status) {
    printf("error %d %s\n", status, tchannel_last_error());
  } else {
    tchannel_bytes_t bytes = tchannel_response_headers(response), reason;
    uint16_t code;
    size_t count;
    tchannel_http_response_decode(bytes.data, bytes.len, &code, &reason, headers, MAX_HEADERS, &count);
    char *end = summary + sprintf(summary, "%d", code);
    for (int line = 0; line < 2; line++)
      for (size_t i = 0, seen = 0; i < count; i++)
        if (named(headers[i], line ? "x-line" : "x-a"))
          end += sprintf(end, "%c%.*s", seen++ ? '+' : ' ', (int)headers[i].value.len, headers[i].value.data);
    print_ok(text(summary), tchannel_response_body(response));
  }
  tchannel_response_free(response);
  tchannel_call_free(call);
  tchannel_buffer_free(head);
}

typedef struct {
  tchannel_stream_t *stream;
  long count;
  // NULL for items.
  uint8_t *pattern;
} upload_t;

static tchannel_buffer_t *item(size_t at) {
  char json[64];
  tchannel_buffer_t *bytes;
  int len = sprintf(json, "{\"b1\":true,\"s2\":\"item\",\"i3\":%zu}", at);
  tchannel_idl_to_thrift(idl, "Data", json, (size_t)len, TCHANNEL_THRIFT_BINARY, &bytes);
  return bytes;
}

static void *send_all(void *argument) {
  upload_t *upload = argument;
  tchannel_status_t status = TCHANNEL_OK;
  for (long at = 0; at < upload->count && !status; at++) {
    tchannel_buffer_t *made = upload->pattern ? NULL : item((size_t)at);
    tchannel_bytes_t chunk = made ? tchannel_buffer_bytes(made) : (tchannel_bytes_t){upload->pattern, PATTERN_LEN};
    status = tchannel_stream_write(upload->stream, chunk.data, chunk.len);
    tchannel_buffer_free(made);
  }
  tchannel_stream_finish(upload->stream);
  return NULL;
}

// Runs the command `stream` or `items`.
static void stream(tchannel_channel_t *channel, char **words) {
  static uint8_t pattern[PATTERN_LEN];
  bool items = strcmp(words[0], "items") == 0;
  upload_t upload = {NULL, atol(words[items ? 2 : 4]), items ? NULL : pattern};
  for (size_t i = 0; i < PATTERN_LEN; i++) pattern[i] = (uint8_t)(i % 251);
  tchannel_call_t *call;
  tchannel_call_new("peer", items ? "SimpleService::Mirror" : words[2], &call);
  tchannel_call_set_peer(call, words[1]);
  if (items) {
    tchannel_call_set_scheme(call, "sthrift");
  } else {
    tchannel_call_set_headers(call, "h", 1);
    tchannel_call_set_timeout(call, (uint32_t)atol(words[3]));
  }
  tchannel_channel_stream(channel, call, &upload.stream);
  pthread_t sender;
  pthread_create(&sender, NULL, send_all, &upload);

  tchannel_bytes_t chunk;
  tchannel_status_t status;
  size_t right = 0, pause_at = 0;
  while (!(status = tchannel_stream_read(upload.stream, &chunk))) {
    if (items) {
      tchannel_buffer_t *json;
      char got[64], field[32];
      tchannel_idl_to_json(idl, "Data", chunk.data, chunk.len, TCHANNEL_THRIFT_BINARY, &json);
      snprintf(got, sizeof got, "%.*s", (int)tchannel_buffer_bytes(json).len, tchannel_buffer_bytes(json).data);
      sprintf(field, "\"i3\":%zu", right);
      right += strstr(got, field) && strstr(got, "\"item\"");
      tchannel_buffer_free(json);
      continue;
    } else if (right >= pause_at) {
      pause_at += 1 << 28;
      sleep_ms(atol(words[5]));
    }
    right += memcmp(pattern + right % 251, chunk.data, chunk.len) ? 0 : chunk.len;
  }
  if (status == TCHANNEL_END) {
    char number[24];
    const tchannel_response_t *head;
    sprintf(number, "%zu", right);
    tchannel_stream_response(upload.stream, &head);
    print_ok(items ? text("") : tchannel_response_headers(head), text(number));
  } else {
    printf("error %d %s\n", status, tchannel_last_error());
  }
  pthread_join(sender, NULL);
  tchannel_stream_free(upload.stream);
  tchannel_call_free(call);
}
