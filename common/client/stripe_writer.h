#pragma once

#include "common/addressing/ranks.h"
#include "common/client/client.h"
#include "common/coding/code.h"

namespace lhrs {

struct WholeRecord {
  Key key;
  Bytes bytes;
};

// Adds a stripe with a fresh rank, and a column for each record.
Rank add_stripe(Client& client, pb::Stage& request, const Parts& records);
// Hands each member that is there the shares of its position, and ends at the first refusal.
Task<Status> stage_on_members(Client& client, const pb::View& view, const pb::Stage& request,
                              std::function<Parts(Position position)> shares_of);

// Writes records from their first byte. Where they fill a record group, it encodes the parity
// itself and hands each member its share, which moves 1 + k/m times the data in place of 1 + k.
// The shares are staged on disk first, and each record is then published by itself.
class StripeWriter {
 public:
  struct Job {
    FileId file{};
    uint64_t tag = 0;
    // Those of one stripe follow each other, have one length, and differ in the hash's low bits.
    std::vector<WholeRecord> records;
    // Asked before each step that changes a record.
    std::function<Status()> may_go_on;
    // A record with a higher tag stays as it is, and the job ends with kOutdated.
    bool unless_newer = false;
  };

  explicit StripeWriter(Client& client) : client_(client) {}

  // Each record changes atomically, as by an UPDATE; any of them may have after a failure.
  Task<Status> write(Job job, Effects& effects);

 private:
  using Records = std::vector<const WholeRecord*>;
  using Stripe = Records;  // by column
  struct Run {
    Job job;
    Effects& effects;
    Status outcome = Ok{};
  };

  struct Staged {
    pb::View view;
    pb::Stage request;
  };

  bool is_parted(FileId file, const Records& records) const;
  Task<> await_whole_groups(FileId file, const Records& records);
  std::optional<Stripe> stripe_at(FileId file, const Records& records, size_t first) const;
  // After so many `tries` at stripes, the records go the plain way.
  Task<Status> write_records(Run& run, Records records, int tries);
  Task<Status> write_stripes(Run& run, GroupId group, std::vector<Stripe> stripes, int tries);
  Task<std::optional<Staged>> try_to_stage(Run& run, GroupId group,
                                           const std::vector<Stripe>& stripes);
  Task<Result<Staged>> stage(pb::View view, const std::vector<Stripe>& stripes);
  Task<> unstage(const Staged& staged, uint32_t column);
  Task<Status> publish(Run& run, const Records& records, const Staged& staged);
  Task<Status> write_column(Run& run, Records records, const Staged& staged, uint32_t column);
  Task<Status> write_plainly(Run& run, const WholeRecord& record);
  Task<Status> send(Run& run, pb::Write request, Parts parts);

  Client& client_;

  // A group that cannot stage for this client is not asked again at once.
  std::map<GroupId, Time> retry_at_;
  // The last group that was found half split or merged, and until when it is waited for.
  std::pair<FileId, uint32_t> parted_{};
  Time awaited_until_;
};

}  // namespace lhrs
