#include "fs/fuse/request.h"

#include <linux/capability.h>
#include <spdlog/spdlog.h>

#include <csignal>

#include "common/runtime/real/posix.h"

namespace lhrs {
namespace {

// The kernel reports every signal, and few programs expect EINTR from a file. So one that only
// runs a handler ends a call no sooner than a failover would have.
constexpr Duration kHandledSignalAfter = 4s;

// One bit of a hexadecimal mask in the thread's status. Nothing if the thread cannot be seen.
std::optional<bool> status_bit(uint32_t thread, std::string_view field, int bit) {
  const auto status = read_whole_file("/proc/" + std::to_string(thread) + "/status");
  const size_t at = status ? status->find(field) : std::string::npos;
  if (at == std::string::npos) return std::nullopt;
  return (std::strtoull(&(*status)[at + field.size()], nullptr, 16) >> bit & 1) != 0;
}

// The kernel marks every thread of a process that a signal ends with SIGKILL.
bool is_dying(uint32_t thread) {
  return status_bit(thread, "\nSigPnd:", SIGKILL - 1).value_or(false);
}

bool is_in_other_user_namespace(uint32_t thread) {
  std::error_code unseen;
  const bool same = std::filesystem::equivalent("/proc/" + std::to_string(thread) + "/ns/user",
                                                "/proc/self/ns/user", unseen);
  return !same && !unseen;
}

timespec timespec_of(const pb::Timestamp& time) { return {time.seconds(), time.nanoseconds()}; }

}  // namespace

struct stat stat_of(const Inode& inode, uint32_t block_size) {
  const pb::Inode& data = inode.data;
  struct stat status{};
  status.st_ino = raw(inode.id);
  status.st_mode = data.mode();
  status.st_nlink = data.links();
  status.st_uid = data.uid();
  status.st_gid = data.gid();
  status.st_rdev = data.device();
  status.st_size = S_ISDIR(data.mode()) ? 4 * kKiB : static_cast<off_t>(data.size());
  status.st_blksize = block_size;
  status.st_blocks = static_cast<blkcnt_t>(divide_up(data.allocated(), S_BLKSIZE));
  status.st_atim = timespec_of(data.atime());
  status.st_mtim = timespec_of(data.mtime());
  status.st_ctim = timespec_of(data.ctime());
  return status;
}

Request::Request(fuse_req_t raw, std::string_view operation, Client& client, Scope& watchers,
                 Interrupt interrupt)
    : raw_(raw),
      latencies_(client.runtime().meters().latencies[operation]),
      client_(client),
      watchers_(watchers),
      started_(client.runtime().now()),
      interrupt_(interrupt),
      given_up_(client.runtime()) {
  const fuse_ctx& context = *fuse_req_ctx(raw);
  who_ = {context.uid, context.gid, static_cast<uint32_t>(context.pid), context.umask};
}

bool Request::in_group(uint32_t gid) const {
  if (who_.gid == gid) return true;
  std::vector<gid_t> groups(kKiB);
  const int count = raw_ == nullptr
                        ? 0
                        : fuse_req_getgroups(raw_, static_cast<int>(groups.size()), groups.data());
  groups.resize(std::clamp<int>(count, 0, static_cast<int>(groups.size())));
  return std::ranges::find(groups, gid) != groups.end();
}

bool Request::may_keep_set_id() const {
  return status_bit(who_.pid, "\nCapEff:", CAP_FSETID).value_or(who_.uid == 0) &&
         !is_in_other_user_namespace(who_.pid);
}

uint32_t Request::bits_dropped_by_write(const pb::Inode& inode) const {
  const uint32_t bits = inode.mode() & (S_ISUID | S_ISGID);
  return bits == 0 || may_keep_set_id() ? 0 : bits_dropped_by_chown(inode);
}

uint32_t Request::bits_dropped_by_chown(const pb::Inode& inode) const {
  const uint32_t bits = S_ISDIR(inode.mode()) ? 0 : inode.mode() & (S_ISUID | S_ISGID);
  const bool keeps_group = (bits & S_ISGID) != 0 && (inode.mode() & S_IXGRP) == 0 &&
                           (in_group(inode.gid()) || may_keep_set_id());
  return keeps_group ? bits & S_ISUID : bits;
}

void Request::accept_interrupts() {
  if (raw_ == nullptr) return;
  fuse_req_interrupt_func(
      raw_,
      [](fuse_req_t /*raw*/, void* data) {
        Request& request = *static_cast<Request*>(data);
        if (!std::exchange(request.interrupted_, true))
          request.watchers_.spawn(give_up(request.shared_from_this()));
      },
      this);
}

Task<> Request::give_up(std::shared_ptr<Request> self) {
  Runtime& runtime = self->client_.runtime();
  while (!self->answered()) {
    co_await runtime.sleep(100ms);
    const bool overdue = self->interrupt_ == Interrupt::kAnySignal &&
                         runtime.now() >= self->started_ + kHandledSignalAfter;
    if (!self->answered() && (overdue || is_dying(self->who_.pid))) {
      self->fail(posix(EINTR));
      self->given_up_.notify();
    }
  }
}

Task<Status> Request::abandoned() {
  co_await given_up_.wait();
  co_return posix(EINTR);
}

void Request::fail(const Error& error) {
  static Time quiet_until;
  if (error.code != Code::kPosix && client_.runtime().now() >= quiet_until) {
    spdlog::warn("a call fails: {}", error.message);
    quiet_until = client_.runtime().now() + 1s;
  }
  if (!answered() && errno_of(error) == EIO) ++client_.runtime().meters().failed_calls;
  reply(fuse_reply_err, errno_of(error));
}

fuse_entry_param Request::entry_of(const Inode& inode) const {
  fuse_entry_param entry{};
  entry.ino = raw(inode.id);
  entry.attr = stat_of(inode, client_.settings().block_size());
  const std::chrono::duration<double> left = inode.as_of + kCacheTime - client_.runtime().now();
  entry.attr_timeout = entry.entry_timeout = std::max(left.count(), 0.0);
  return entry;
}

}  // namespace lhrs
