#pragma once

#include "common/addressing/ranks.h"
#include "common/client/client.h"

namespace lhrs {

inline bool is_set(const pb::Stamp& stamp) { return stamp.epoch() != 0; }

// What a parity record of LH*g says of one column: the hash of the member's key, and the version
// that the parity holds. Without a stamp there is no member.
struct Listing {
  uint64_t hash = 0;
  pb::Stamp stamp;
};

struct ParityRecord {
  std::vector<Listing> members;  // by column
  // The names of the records that say so; empty for a column that never had a member.
  std::vector<std::string> names;
  std::optional<Bytes> bytes;  // zeros follow; nothing if they are damaged
};

struct Probed {
  pb::Probed::Outcome outcome{};
  Listing latest;
  Bytes bytes;
};

// For each column, the hash of a key that may be a member though it is not listed.
using Candidates = std::map<uint32_t, uint64_t>;

// The parity file of LH*g, through a client. Every change rests on the listings that it has read,
// and a listing never comes back, so no repeated or late request can apply twice.
class ParityFile {
 public:
  // The reserve of a full disk is for changes that a primary bucket has taken already.
  explicit ParityFile(Client& client, bool use_reserve = false)
      : client_(client), use_reserve_(use_reserve) {}

  uint32_t group_size() const { return client_.settings().group_size(); }
  static Rank rank_of(const Key& key) { return Rank{number_at(key.name, 0)}; }
  // Adds one of the rank's records.
  static void take(Record record, ParityRecord& parity);
  ParityRecord blank() const;

  // These return once no power cut can undo what they have seen or done.
  Task<Result<ParityRecord>> read(Rank rank, uint32_t offset = 0, uint32_t length = 0);
  // Takes one member to another version. kConflict if it is no longer as in `seen`.
  Task<Status> change(Rank rank, const ParityRecord& seen, uint32_t column, Listing next,
                      uint32_t offset, Bytes difference);
  // Encodes the record afresh, from the members that can be read or decoded, and returns their
  // bytes' count.
  Task<Result<uint64_t>> encode(Rank rank, Candidates candidates,
                                std::optional<uint32_t> without = std::nullopt);

  // Asks the primary bucket that owns the hash.
  Task<Result<Probed>> probe(uint64_t hash, Rank rank, std::optional<pb::Stamp> as_of,
                             uint32_t offset, uint32_t length);

 private:
  void relist(pb::Write& request, Rank rank, const ParityRecord& seen, uint32_t column,
              const Listing& next);
  Task<Result<Probed>> find_member(Rank rank, std::vector<uint64_t> hashes);
  // A damaged member, as the parity in `seen` holds it. No member if that cannot be told.
  Task<Result<Probed>> decode_member(Rank rank, const ParityRecord& seen, uint32_t column,
                                     Listing latest);

  // The last change has the bytes.
  Task<Status> write(Rank rank, pb::Write request, Bytes bytes);

  Client& client_;
  bool use_reserve_;
};

}  // namespace lhrs
