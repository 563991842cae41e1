#pragma once

#include "common/base/bytes.h"
#include "common/base/result.h"
#include "proto/wire.pb.h"

namespace lhrs {

// What a change makes of a record.
struct RecordEdit {
  // The length and the tag are 0 if there is no record yet.
  static RecordEdit of(const pb::Change& change, Bytes payload, uint32_t old_length,
                       uint64_t old_tag);
  // Applies it to the old bytes from `at` on.
  void apply(ByteSpan bytes, uint32_t at) const;

  uint32_t kept = 0;    // old bytes that survive
  uint32_t length = 0;  // afterwards
  uint32_t offset = 0;
  uint32_t cleared = 0;
  Bytes written;
  uint64_t tag = 0;
  bool mixes = false;  // the bytes are added to the old ones
};

// kInvalid if the changes could never be applied.
Status check_changes(const google::protobuf::RepeatedPtrField<pb::Change>& changes,
                     const Parts& payloads, uint32_t largest_record);

inline Error undecodable() {
  return {Code::kDamaged, "a record is damaged on more members than parity can make up for"};
}

}  // namespace lhrs
