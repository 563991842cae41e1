#pragma once

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include "fs/vfs/vfs.h"

namespace lhrs {

struct stat stat_of(const Inode& inode, uint32_t block_size);

// What a signal may do to a request that is blocked. One that ends the caller always answers it.
enum class Interrupt : uint8_t {
  kAnySignal,  // the request changes nothing, so the caller may try again
  kCancels,    // the work must not go on once the kernel has released its locks
  kFinishes,   // the work goes on
};

// One request of the kernel. Only its first answer counts, and each says whether it arrived.
class Request : public std::enable_shared_from_this<Request> {
 public:
  Request(fuse_req_t raw, std::string_view operation, Client& client, Scope& watchers,
          Interrupt interrupt);
  Request(const Request&) = delete;
  Request& operator=(const Request&) = delete;
  ~Request() { reply(fuse_reply_err, EIO); }

  const Credentials& who() const { return who_; }
  bool in_group(uint32_t gid) const;
  // The caller has CAP_FSETID.
  bool may_keep_set_id() const;
  // Of setuid and setgid, as on a local disk.
  uint32_t bits_dropped_by_write(const pb::Inode& inode) const;
  uint32_t bits_dropped_by_chown(const pb::Inode& inode) const;
  bool answered() const { return raw_ == nullptr; }
  bool interrupted() const { return interrupted_; }
  void accept_interrupts();
  // Ends when an interrupt has been answered.
  Task<Status> abandoned();

  template <class Reply, class... Arguments>
  bool reply(Reply send, Arguments... arguments) {
    if (raw_ == nullptr) return false;
    latencies_.add(client_.runtime().now() - started_);
    return send(std::exchange(raw_, nullptr), arguments...) == 0;
  }
  void fail(const Error& error);
  fuse_entry_param entry_of(const Inode& inode) const;

 private:
  static Task<> give_up(std::shared_ptr<Request> self);

  fuse_req_t raw_;
  Latencies& latencies_;
  Client& client_;
  Scope& watchers_;
  Credentials who_;
  Time started_;
  Interrupt interrupt_;
  bool interrupted_ = false;
  Signal given_up_;
};

}  // namespace lhrs
