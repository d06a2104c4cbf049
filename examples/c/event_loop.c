// The engine level on a poll() loop: one call to `tchannel echo` at the IPv4 address given.
// A program with many connections keeps a table from the engine's ids to its sockets.

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <tchannel.h>
#include <unistd.h>

static tchannel_engine_t *engine;
static uint64_t connection;
static int fd = -1;
static bool connecting, writing, paused;

static void lost(int error) {
  tchannel_engine_closed(engine, connection, error ? strerror(error) : NULL);
}

static void dial(const tchannel_event_t *event) {
  struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(event->port)};
  connection = event->connection;
  connecting = true;
  fd = socket(AF_INET, SOCK_STREAM, 0);
  fcntl(fd, F_SETFL, O_NONBLOCK);
  if (inet_pton(AF_INET, (const char *)event->text.data, &to.sin_addr) != 1) lost(EINVAL);
  else if (connect(fd, (struct sockaddr *)&to, sizeof to) < 0 && errno != EINPROGRESS) lost(errno);
}

static void finish_dialing(void) {
  struct sockaddr_in from;
  int error;
  char local[32];
  connecting = false;
  getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
  getsockname(fd, (struct sockaddr *)&from, &(socklen_t){sizeof from});
  snprintf(local, sizeof local, "%s:%d", inet_ntoa(from.sin_addr), ntohs(from.sin_port));
  if (error) lost(error);
  else tchannel_engine_connected(engine, connection, local);
}

static void write_some(void) {
  tchannel_bytes_t slices[64];
  size_t count;
  tchannel_engine_output(engine, connection, slices, 64, &count);
  if (!(writing = count > 0)) return;
  struct msghdr message = {.msg_iov = (struct iovec *)slices, .msg_iovlen = count};
  ssize_t len = sendmsg(fd, &message, MSG_NOSIGNAL);
  if (len >= 0) tchannel_engine_written(engine, connection, (size_t)len);
  else if (errno != EAGAIN) lost(errno);
}

static void read_some(void) {
  static char buffer[1 << 16];
  ssize_t len = read(fd, buffer, sizeof buffer);
  if (len > 0) tchannel_engine_read(engine, connection, buffer, (size_t)len);
  else if (len == 0 || errno != EAGAIN) lost(len ? errno : 0);
}

static void wait_for_socket(int timeout) {
  struct pollfd wanted = {fd, (paused ? 0 : POLLIN) | (connecting || writing ? POLLOUT : 0), 0};
  if (poll(&wanted, 1, timeout) <= 0) return;
  if (connecting) finish_dialing();
  else if (wanted.revents & POLLOUT) write_some();
  if (wanted.revents & ~POLLOUT) read_some();
}

// Returns the status of the call.
static int run(void) {
  for (int status = 0;;) {
    const tchannel_event_t *const *events;
    size_t count;
    int32_t timeout;
    tchannel_engine_poll(engine, &events, &count, &timeout);
    if (count == 0) wait_for_socket(timeout);
    for (size_t i = 0; i < count; i++) {
      const tchannel_event_t *event = events[i];
      switch (event->kind) {
        case TCHANNEL_EVENT_CONNECT: dial(event); break;
        case TCHANNEL_EVENT_WRITE: writing = true; break;
        case TCHANNEL_EVENT_PAUSE_READING: paused = true; break;
        case TCHANNEL_EVENT_RESUME_READING: paused = false; break;
        case TCHANNEL_EVENT_SHUTDOWN: shutdown(fd, SHUT_WR); break;
        case TCHANNEL_EVENT_CLOSE: close(fd); fd = -1; break;
        case TCHANNEL_EVENT_CLOSED: return status;
        case TCHANNEL_EVENT_RESPONSE: {
          tchannel_bytes_t text = event->response ? tchannel_response_body(event->response) : event->text;
          status = event->status;
          fprintf(status ? stderr : stdout, "%.*s\n", (int)text.len, text.data);
          tchannel_engine_close(engine, -1);
        }
      }
    }
  }
}

int main(int argc, char **argv) {
  tchannel_config_t *config;
  tchannel_call_t *call;
  uint64_t id;
  if (tchannel_config_new("client", &config) || tchannel_engine_new(config, &engine) ||
      tchannel_call_new("echo", "echo", &call) ||
      tchannel_call_set_peer(call, argc > 1 ? argv[1] : "127.0.0.1:4040") ||
      tchannel_call_set_body(call, "Hello, Ada!", 11) || tchannel_engine_call(engine, call, 0, &id)) {
    fprintf(stderr, "%s\n", tchannel_last_error());
    return 1;
  }
  tchannel_call_free(call);
  tchannel_config_free(config);
  int status = run();
  tchannel_engine_free(engine);
  return status != TCHANNEL_OK;
}
