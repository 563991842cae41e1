#pragma once

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include "fs/vfs/vfs.h"

namespace lhrs {

struct stat stat_of(const Inode& inode, uint32_t block_size);

// One request of the kernel. Only its first answer counts, and each says whether it arrived.
// The work goes on after an interrupt has been answered.
class Request : public std::enable_shared_from_this<Request> {
 public:
  Request(fuse_req_t raw, Client& client, Scope& watchers);

  const Credentials& who() const { return who_; }
  bool in_group(uint32_t gid) const;
  bool answered() const { return raw_ == nullptr; }
  bool interrupted() const { return interrupted_; }
  void accept_interrupts();

  template <class Reply, class... Arguments>
  bool reply(Reply send, Arguments... arguments) {
    return raw_ != nullptr && send(std::exchange(raw_, nullptr), arguments...) == 0;
  }
  void fail(const Error& error);
  fuse_entry_param entry_of(const Inode& inode) const;

 private:
  static Task<> give_up(std::shared_ptr<Request> self);

  fuse_req_t raw_;
  Client& client_;
  Scope& watchers_;
  Credentials who_;
  Time started_;
  bool interrupted_ = false;
};

}  // namespace lhrs
