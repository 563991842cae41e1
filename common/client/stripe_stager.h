#pragma once

#include "common/addressing/ranks.h"
#include "common/client/client.h"
#include "common/coding/code.h"

namespace lhrs {

// Adds a stripe with a fresh rank, and a column for each record.
Rank add_stripe(Client& client, pb::Stage& request, const Parts& records);
// Hands each member that is there the shares of its position, and ends at the first refusal.
Task<Status> stage_on_members(Client& client, const pb::View& view, const pb::Stage& request,
                              std::function<Parts(Position position)> shares_of);

// Encodes stripes, and puts their shares on the members' disks. They have no keys there yet, so
// this changes no record, and may be done at any time and in any order.
class StripeStager {
 public:
  struct Staged {
    pb::View view;
    pb::Stage request;
  };
  struct Early {
    GroupId group;
    std::vector<Parts> stripes;
    std::vector<uint64_t> hashes;  // of the records that they are meant for
    std::optional<Staged> staged;
    bool ended = false;
    bool taken = false;
  };
  // Stripes that were begun before anybody waited for them.
  using Ahead = std::vector<std::shared_ptr<Early>>;

  explicit StripeStager(Client& client) : client_(client), ended_(client.runtime()) {}

  // Each stripe has the bytes of its columns. Nothing if the group cannot stage now.
  Task<std::optional<Staged>> stage(GroupId group, std::vector<Parts> stripes, const Ahead& ahead);
  void stage_ahead(Early early, Ahead& ahead);
  // Gives up those that `stage` has not taken.
  void drop(const Ahead& ahead);
  Task<> unstage(const Staged& staged);
  Task<> unstage(const Staged& staged, uint32_t column);

 private:
  Task<> stage_early(std::shared_ptr<Early> early);
  Task<> unstage_early(std::shared_ptr<Early> early);
  Task<std::optional<Staged>> try_to_stage(GroupId group, const std::vector<Parts>& stripes);
  Task<Result<Staged>> stage_in(pb::View view, const std::vector<Parts>& stripes);

  Client& client_;
  // A group that cannot stage for this client is not asked again at once.
  std::map<GroupId, Time> retry_at_;
  Signal ended_;
  Scope tasks_;
};

}  // namespace lhrs
