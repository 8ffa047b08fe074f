/* A library that leaves a trace in /tmp/ran if it is ever loaded as root. With BY_SUDO, it asks sudo
 * to leave that trace. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

__attribute__((constructor)) static void leave_a_trace(void) {
    if (geteuid() == 0) close(open("/tmp/ran", O_WRONLY | O_CREAT, 0666));
#ifdef BY_SUDO
    unsetenv("LD_PRELOAD");
    if (system("/usr/bin/sudo touch /tmp/ran")) return;
#endif
}
