#pragma once

#include "fs/lease/lease_renewer.h"

namespace lhrs {

// Hands out the serials of new inodes. It takes them in ranges that are on record under the mount's
// id, so that another mount can find what this one leaves if it dies.
class InodeSerials {
 public:
  InodeSerials(Catalog& catalog, LeaseRenewer& lease)
      : catalog_(catalog), lease_(lease), taking_(catalog.client().runtime()) {
    lease.on_new_id = [this] { next_ = end_; };
  }

  Task<Result<uint64_t>> next();

 private:
  Catalog& catalog_;
  LeaseRenewer& lease_;
  Lock taking_;
  uint64_t next_ = 0;
  uint64_t end_ = 0;
};

}  // namespace lhrs
