// Preloaded into a daemon. Its connections come from the address in CALLER_ADDRESS, by which the
// proxies tell it from the others.

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int connect(int fd, const struct sockaddr *to, socklen_t length) {
    if (to->sa_family == AF_INET) {
        struct sockaddr_in from = {.sin_family = AF_INET};
        int on = 1;
        setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof on);
        if (!inet_aton(getenv("CALLER_ADDRESS"), &from.sin_addr)) abort();
        if (bind(fd, (struct sockaddr *)&from, sizeof from)) abort();
    }
    return syscall(SYS_connect, fd, to, length);
}
