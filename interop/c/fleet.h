// The part of peer.c that serves and calls Fleet. Each of its structs has one string at most.

enum { MAX_TEXT = 200 };

static const char *const ORIGIN[4][2] = {{"log-id", "L"}, {"cluster", "C"}, {"idc", "I"}, {"acl-token", "A"}};

// Returns the struct's length.
static size_t pack(char *to, int field, const char *string) {
  return 1 + (size_t)sprintf(to, "\v%c%c%c%c%c%c%s", 0, field, 0, 0, 0, (int)strlen(string), string);
}

static char *unpack(char *to, tchannel_bytes_t from) {
  *to = 0;
  if (from.len > 8) snprintf(to, MAX_TEXT, "%.*s", (int)from.len - 8, from.data + 7);
  return to;
}

static tchannel_bytes_t header_value(tchannel_bytes_t encoded, const char *key) {
  tchannel_header_t headers[MAX_HEADERS];
  size_t count = 0;
  tchannel_thrift_headers_decode(encoded.data, encoded.len, headers, MAX_HEADERS, &count);
  for (size_t i = 0; i < count && i < MAX_HEADERS; i++)
    if (named(headers[i], key)) return headers[i].value;
  return text("");
}

static tchannel_bytes_t transport_value(const tchannel_request_t *request, const char *key) {
  tchannel_header_t header;
  for (size_t i = 0; (header = tchannel_request_transport_header(request, i)).key.len; i++)
    if (named(header, key)) break;
  return header.value;
}

static void append(char *to, tchannel_bytes_t value, const char *after) {
  sprintf(to + strlen(to), "%.*s%s", (int)value.len, value.len ? (const char *)value.data : "", after);
}

static tchannel_call_t *fleet_call(const char *peer, const char *method, const char *argument) {
  char body[2 * MAX_TEXT];
  tchannel_call_t *call;
  tchannel_call_new_thrift("peer", "Fleet", method, &call);
  tchannel_call_set_peer(call, peer);
  tchannel_call_set_body(call, body, pack(body, 1, argument));
  return call;
}

static void refuse_for_business(tchannel_request_t *request) {
  tchannel_header_t keys[] = {{text("biz-status"), text("404")},
                              {text("biz-message"), text("gone")},
                              {text("biz-extra"), text("{\"k\":\"v\"}")}};
  tchannel_buffer_t *headers;
  tchannel_response_t *response;
  tchannel_thrift_headers_encode(keys, 3, &headers);
  tchannel_response_new(tchannel_buffer_bytes(headers).data, tchannel_buffer_bytes(headers).len, "", 1, &response);
  tchannel_response_set_failed(response, true);
  tchannel_request_respond_with(request, response);
  tchannel_response_free(response);
  tchannel_buffer_free(headers);
}

static void act(tchannel_request_t *request, void *channel) {
  char what[MAX_TEXT], origin[MAX_TEXT] = "", body[2 * MAX_TEXT];
  unpack(what, tchannel_request_body(request));
  if (!strcmp(what, "refuse")) {
    refuse_for_business(request);
  } else if (!strcmp(what, "throw")) {
    refuse(request, NULL);
  } else if (!strcmp(what, "hang")) {
    hang(request, NULL);
  } else if (!strcmp(what, "origin")) {
    for (int i = 0; i < 4; i++) append(origin, transport_value(request, ORIGIN[i][0]), ",");
    append(origin, header_value(tchannel_request_headers(request), "near"), ",");
    append(origin, header_value(tchannel_request_headers(request), "RPC_PERSIST_far"), "");
    tchannel_request_respond(request, NULL, 0, body, pack(body, 0, origin));
  } else {
    tchannel_call_t *call = fleet_call(what, "Act", "origin");
    tchannel_response_t *response;
    tchannel_call_set_parent(call, request);
    tchannel_status_t status = tchannel_channel_call(channel, call, &response);
    response ? tchannel_request_respond_with(request, response) : tchannel_request_fail(request, status, tchannel_last_error());
    tchannel_response_free(response);
    tchannel_call_free(call);
  }
}

static void notify(tchannel_request_t *request, void *unused) {
  (void)unused;
  char note[MAX_TEXT];
  printf("event %s\n", unpack(note, tchannel_request_body(request)));
  tchannel_request_respond(request, NULL, 0, "", 1);
}

static void fleet(tchannel_channel_t *channel, char **words) {
  char result[MAX_TEXT] = "";
  tchannel_header_t pairs[] = {{text("near"), text("1")}, {text("RPC_PERSIST_far"), text("2")}};
  tchannel_call_t *call = fleet_call(words[1], words[2], words[4]);
  tchannel_buffer_t *headers;
  tchannel_response_t *response;
  tchannel_thrift_headers_encode(pairs, 2, &headers);
  tchannel_call_set_headers(call, tchannel_buffer_bytes(headers).data, tchannel_buffer_bytes(headers).len);
  for (int i = 0; i < 4; i++) tchannel_call_set_transport_header(call, ORIGIN[i][0], ORIGIN[i][1]);
  tchannel_call_set_timeout(call, (uint32_t)atol(words[3]));
  tchannel_call_set_oneway(call, !strcmp(words[2], "Notify"));
  tchannel_status_t status = tchannel_channel_call(channel, call, &response);
  if (!status) {
    print_ok(text(""), text(unpack(result, tchannel_response_body(response))));
  } else if (response) {
    tchannel_bytes_t got = tchannel_response_headers(response), extra = header_value(got, "biz-extra");
    append(result, header_value(got, "biz-status"), " ");
    append(result, header_value(got, "biz-message"), " ");
    // The value in {"k":"v"}
    if (extra.len > 8) append(result, (tchannel_bytes_t){extra.data + 6, extra.len - 8}, "");
    fputs("failed x", stdout);
    print_hex(text(result));
    putchar('\n');
  } else {
    printf("error %d %s\n", status, tchannel_last_error());
  }
  tchannel_response_free(response);
  tchannel_call_free(call);
  tchannel_buffer_free(headers);
}
