#pragma once

#include "common/client/client.h"

namespace lhrs {

// How a client reads and writes the records of a file. This class is LH*RS, in which each request
// simply goes to the record's bucket.
class RecordIo {
 public:
  virtual ~RecordIo() = default;

  virtual Task<Result<Found>> read(Client& client, FileId file, uint64_t hash,
                                   pb::Read request) const {
    return client.search(file, hash, std::move(request));
  }
  virtual Task<Result<Written>> write(Client& client, FileId file, uint64_t hash, pb::Write request,
                                      Parts parts) const {
    return client.submit(file, hash, std::move(request), std::move(parts));
  }
  // Whole record groups may be written as stripes; see stripe_writer.h.
  virtual bool writes_stripes() const { return true; }
  // `names` protects its records in the same way, so small ones may as well lie there.
  virtual bool is_like_names() const { return true; }
  // The seats that could make up for the loss of this record. A node that is not known is 0.
  virtual std::vector<pb::Seat> parity_seats(const Client& client, FileId file, BucketId bucket,
                                             Rank rank) const;
};

const RecordIo& record_io(const pb::Settings& settings, FileId file);

}  // namespace lhrs
