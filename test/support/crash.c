/*
 * Preloaded by the crash tests, so that mmdf itself needs no fault points.
 *
 * Each call below is put into words, as "CALL PATH FIRST-BYTES". The plan, a file named by CRASH_PLAN or
 * else /etc/crash-plan, has one regular expression to a line. When calls have matched them all in order,
 * the process is killed in place of the last; if that is a write to a file, half of it is done. The plan
 * is replaced by "died at" and that call, so it works once. After a first line "with parent", the
 * process hangs there until the test has killed its parent.
 *
 * A sync that matches SKIP_SYNC is not done.
 */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <regex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((typeof(&name))dlsym(RTLD_NEXT, #name))

static const char *plan;
static regex_t steps[10], skipped;
static int count, reached, with_parent, skips;
static char call[1000];
/* Recursive, because a signal handler may write. */
static pthread_mutex_t turn = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

__attribute__((constructor)) static void read_plan(void) {
  skips = getenv("SKIP_SYNC") && regcomp(&skipped, getenv("SKIP_SYNC"), REG_EXTENDED) == 0;
  plan = getenv("CRASH_PLAN") ?: "/etc/crash-plan";
  FILE *file = fopen(plan, "r");
  if (!file) return;
  for (char line[1000]; count < 10 && fgets(line, sizeof line, file) && strncmp(line, "died at", 7) != 0;) {
    line[strcspn(line, "\n")] = 0;
    if (strcmp(line, "with parent") == 0) with_parent = 1;
    else if (regcomp(&steps[count++], line, REG_EXTENDED) != 0) abort();
  }
  fclose(file);
}

/* If it is, other threads stop at their next call. */
static int is_fatal(const char *name, const char *path, const char *bytes, size_t size) {
  if (count == 0) return 0;
  pthread_mutex_lock(&turn);
  snprintf(call, sizeof call, "%s %s%s%.*s", name, path, size ? " " : "", size < 80 ? (int)size : 80, bytes);
  if (reached < count && regexec(&steps[reached], call, 0, NULL, 0) == 0 && ++reached == count) return 1;
  pthread_mutex_unlock(&turn);
  return 0;
}

static void die(void) {
  pid_t parent = getppid();
  FILE *file = fopen(plan, "w");
  fprintf(file, "died at %s", call);
  fclose(file);
  while (with_parent && getppid() == parent) usleep(1000);
  raise(SIGKILL);
}

static const char *path_of(int fd) {
  static __thread char path[500];
  char link[40];
  sprintf(link, "/proc/self/fd/%d", fd);
  ssize_t size = readlink(link, path, sizeof path - 1);
  path[size < 0 ? 0 : size] = 0;
  return path;
}

ssize_t write(int fd, const void *bytes, size_t size) {
  if (is_fatal("write", path_of(fd), bytes, size)) {
    if (*path_of(fd) == '/') REAL(write)(fd, bytes, size / 2);
    die();
  }
  return REAL(write)(fd, bytes, size);
}

ssize_t pwrite64(int fd, const void *bytes, size_t size, off64_t offset) {
  if (is_fatal("write", path_of(fd), bytes, size)) {
    REAL(pwrite64)(fd, bytes, size / 2, offset);
    die();
  }
  return REAL(pwrite64)(fd, bytes, size, offset);
}

ssize_t writev(int fd, const struct iovec *parts, int number) {
  if (number > 0 && is_fatal("write", path_of(fd), parts->iov_base, parts->iov_len)) die();
  return REAL(writev)(fd, parts, number);
}

static int sync_by(int (*real)(int), int fd) {
  if (is_fatal("sync", path_of(fd), "", 0)) die();
  return skips && regexec(&skipped, path_of(fd), 0, NULL, 0) == 0 ? 0 : real(fd);
}

int fsync(int fd) { return sync_by(REAL(fsync), fd); }

int fdatasync(int fd) { return sync_by(REAL(fdatasync), fd); }

int rename(const char *from, const char *to) {
  if (is_fatal("rename", from, "", 0)) die();
  return REAL(rename)(from, to);
}

int link(const char *from, const char *to) {
  if (is_fatal("link", to, "", 0)) die();
  return REAL(link)(from, to);
}

int unlink(const char *path) {
  if (is_fatal("unlink", path, "", 0)) die();
  return REAL(unlink)(path);
}
