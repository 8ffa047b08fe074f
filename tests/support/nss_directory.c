/* An NSS module that imitates a directory service. It accepts "viewer" in any letter case and with
 * a domain, maps "alice" and "jörg" to the account netop, and is down while /run/nss-down
 * exists. */
#include <nss.h>
#include <pwd.h>
#include <stddef.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

static enum nss_status answer(struct passwd *entry, char *name, uid_t id, char *home) {
    *entry = (struct passwd){name, "x", id, id, "", home, "/usr/local/bin/session-wrapper"};
    return NSS_STATUS_SUCCESS;
}

enum nss_status _nss_directory_getpwnam_r(const char *name, struct passwd *entry, char *buffer,
                                          size_t size, int *error) {
    (void)buffer, (void)size, (void)error;
    if (access("/run/nss-down", F_OK) == 0)
        return NSS_STATUS_UNAVAIL;
    if (!strcasecmp(name, "viewer") || !strcasecmp(name, "corp\\viewer") ||
        !strcasecmp(name, "viewer@corp.example"))
        return answer(entry, "viewer", 61002, "/home/viewer");
    if (!strcmp(name, "alice") || !strcmp(name, "jörg"))
        return answer(entry, "netop", 61001, "/home/netop");
    return NSS_STATUS_NOTFOUND;
}
