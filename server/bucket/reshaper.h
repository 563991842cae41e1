#pragma once

#include "server/bucket/export.h"

namespace lhrs {

// A bucket's part in the steps of its file: splits, merges, and changes of the group size. A step
// has taken place once its sender has switched. The receiver hears of that from whoever comes
// first.
class Reshaper {
 public:
  Reshaper(ColumnLeader& leader, BucketScheme& scheme)
      : leader_(leader), peers_(leader.peers()), scheme_(scheme), exporter_(leader, scheme) {}

  // From the coordinator: to send records, or to tell how far the file has come.
  Task<Result<Response>> reshape(const pb::Reshape& request);
  // From the sender: one batch of its records.
  Task<Result<Response>> import(const pb::Import& request, const Parts& parts, Lock::Guard guard);
  // Makes the imported records its own, if the step names it as the receiver.
  Task<Status> take_over(const pb::FileState& shape);

 private:
  Task<Result<Response>> restart_import(const pb::Import& request, Lock::Guard guard);
  Task<Status> accept_offers(DeltaBuilder& builder, const pb::Import& request,
                             pb::Accessed& answer);

  ColumnLeader& leader_;
  Peers& peers_;
  BucketScheme& scheme_;
  Exporter exporter_;
};

}  // namespace lhrs
