#pragma once

#include "common/client/stripe_stager.h"

namespace lhrs {

struct WholeRecord {
  Key key;
  Bytes bytes;
};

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
    StripeStager::Ahead ahead;
  };

  explicit StripeWriter(Client& client) : client_(client), stager_(client) {}

  // Each record changes atomically, as by an UPDATE; any of them may have after a failure.
  Task<Status> write(Job job, Effects& effects);
  bool writes_stripes(FileId file, size_t length) const;
  // Begins to stage what a later job is likely to write. Whatever is left of it must be dropped.
  StripeStager::Ahead stage_ahead(FileId file, const std::vector<WholeRecord>& records);
  void drop(const StripeStager::Ahead& ahead) { stager_.drop(ahead); }

 private:
  using Records = std::vector<const WholeRecord*>;
  using Stripe = Records;  // by column
  struct Run {
    Job job;
    Effects& effects;
    Status outcome = Ok{};
  };

  using Staged = StripeStager::Staged;
  // What goes in one request: stripes of a group, or else one record the plain way.
  struct Load {
    GroupId group;
    std::vector<Stripe> stripes;
    const WholeRecord* plain = nullptr;
  };

  bool is_parted(FileId file, const Records& records) const;
  Task<> await_whole_groups(FileId file, const Records& records);
  std::optional<Stripe> stripe_at(FileId file, const Records& records, size_t first) const;
  std::vector<Load> loads_of(FileId file, const Records& records, bool in_stripes) const;
  // After so many `tries` at stripes, the records go the plain way.
  Task<Status> write_records(Run& run, Records records, int tries);
  Task<Status> write_stripes(Run& run, GroupId group, std::vector<Stripe> stripes, int tries);
  Task<Status> publish(Run& run, const Records& records, const Staged& staged);
  Task<Status> write_column(Run& run, Records records, const Staged& staged, uint32_t column);
  Task<Status> write_plainly(Run& run, const WholeRecord& record);
  Task<Status> send(Run& run, pb::Write request, Parts parts);

  Client& client_;
  StripeStager stager_;
  // The last group that was found half split or merged, and until when it is waited for.
  std::pair<FileId, uint32_t> parted_{};
  Time awaited_until_;
};

}  // namespace lhrs
