/* Answers every request on port 8080 with its version. */
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

/* The first process of a container ignores TERM unless it has a handler. */
static void stop(int number) {
  (void)number;
  _exit(0);
}

int main(void) {
  signal(SIGTERM, stop);
  signal(SIGPIPE, SIG_IGN);
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(8080)};
  int server = socket(AF_INET, SOCK_STREAM, 0);
  if (bind(server, (struct sockaddr *)&address, sizeof address) || listen(server, 16)) {
    perror("cannot listen");
    return 1;
  }
  for (;;) {
    char request[4096];
    int client = accept(server, NULL, NULL);
    if (read(client, request, sizeof request) > 0) {
      dprintf(client, "HTTP/1.0 200 OK\r\n\r\nHello from version %s\n", VERSION);
    }
    close(client);
  }
}
