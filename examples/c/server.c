// A server that finishes its running calls on SIGTERM.
//   cc server.c -pthread $(pkg-config --cflags --libs tchannel)

#include <signal.h>
#include <stdio.h>
#include <tchannel.h>
#include <time.h>

static void echo(tchannel_request_t *request, void *user_data) {
  (void)user_data;
  nanosleep(&(struct timespec){.tv_nsec = 500 * 1000 * 1000}, NULL);
  tchannel_bytes_t body = tchannel_request_body(request);
  tchannel_request_respond(request, NULL, 0, body.data, body.len);
}

int main(void) {
  // Block the signal first, so that the channel's threads inherit the mask.
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &signals, NULL);

  tchannel_config_t *config;
  tchannel_channel_t *channel;
  if (tchannel_config_new("slow", &config) || tchannel_config_set_handler_threads(config, 16) ||
      tchannel_channel_new(config, &channel) ||
      tchannel_channel_register(channel, NULL, "raw", "echo", echo, NULL) ||
      tchannel_channel_listen(channel, "127.0.0.1:0")) {
    fprintf(stderr, "%s\n", tchannel_last_error());
    return 1;
  }
  tchannel_config_free(config);
  printf("listening on %s\n", tchannel_channel_host_port(channel));
  fflush(stdout);

  if (sigwait(&signals, &(int){0}) == 0) tchannel_channel_close(channel);
  tchannel_channel_free(channel);
  return 0;
}
