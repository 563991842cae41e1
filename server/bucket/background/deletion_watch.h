#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

// A record that leaves an open rank has its parity written again. So when a bucket's records go in
// bulk, it has its group close their ranks, which can then be dropped whole.
class DeletionWatch {
 public:
  explicit DeletionWatch(ColumnLeader& leader) : leader_(leader) {}

  Task<> run();

 private:
  bool is_due() const;

  ColumnLeader& leader_;
};

}  // namespace lhrs
