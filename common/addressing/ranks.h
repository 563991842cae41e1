#pragma once

#include <algorithm>
#include <bit>

#include "common/base/ids.h"
#include "common/coding/checksum.h"

namespace lhrs {

// A rank is a size class, the logarithm of the record's room, and an index within the class.
inline constexpr int kRankIndexBits = 48;
constexpr Rank make_rank(uint32_t size_class, uint64_t index) {
  return Rank{uint64_t{size_class} << kRankIndexBits | index};
}
constexpr uint32_t class_of(Rank rank) { return static_cast<uint8_t>(raw(rank) >> kRankIndexBits); }
constexpr uint64_t index_of(Rank rank) { return raw(rank) & ((uint64_t{1} << kRankIndexBits) - 1); }
constexpr uint32_t capacity_of(Rank rank) { return 1U << class_of(rank); }
constexpr uint32_t class_for(uint32_t length, uint32_t page_size) {
  return std::bit_width(std::max(length, page_size / 16) - 1);
}

// A stripe is a record group that a client wrote whole. The client chooses its rank, and
// no record is ever inserted there afterwards.
inline constexpr uint64_t kStripeFlag = uint64_t{1} << 56;
constexpr bool is_stripe(Rank rank) { return (raw(rank) & kStripeFlag) != 0; }
// A client counts up from a random number, so its stripes mostly have such a run to themselves.
inline constexpr uint64_t kRanksPerRun = uint64_t{1} << 32;
constexpr uint64_t run_of(Rank rank) { return raw(rank) / kRanksPerRun; }
constexpr Rank make_stripe_rank(uint32_t size_class, uint64_t chance) {
  return Rank{kStripeFlag | raw(make_rank(size_class, index_of(Rank{chance})))};
}

// Where records keep their ranks as they move, a rank also names the group that gave it out. That
// is its origin, which is 0 otherwise.
inline constexpr uint32_t kMostOrigins = 1 << 16;
constexpr uint32_t origin_of(Rank rank) { return index_of(rank) >> 32; }
constexpr Rank with_origin(Rank rank, uint32_t origin) {
  return make_rank(class_of(rank), uint64_t{origin} << 32 | (index_of(rank) & UINT32_MAX));
}
// Of its parity record, if those are kept in a file of their own.
inline uint64_t parity_hash(Rank rank) { return hash_number(raw(rank)); }

// Ranks that differ only in their lowest 32 bits are a series, which is given out from its start.
constexpr Rank series_of(Rank rank) { return Rank{raw(rank) >> 32 << 32}; }
constexpr uint32_t place_in_series(Rank rank) { return static_cast<uint32_t>(raw(rank)); }

// Where records get new ranks as they move, those larger than a page have a generation and a branch
// in place of an origin. The branch is the bits of the hash that decide the next splits, so the
// records of such a rank stay together through those.
inline constexpr uint32_t kBranches = 4;
inline constexpr uint32_t kLastGeneration = kMostOrigins / kBranches - 1;
constexpr uint32_t generation_of(Rank rank) { return origin_of(rank) / kBranches; }
constexpr uint32_t branch_of(Rank rank) { return origin_of(rank) % kBranches; }
constexpr Rank make_series(uint32_t size_class, uint32_t generation, uint32_t branch) {
  return with_origin(make_rank(size_class, 0), generation * kBranches + branch);
}
// A column at this generation inserts no record there any more. So once all columns have closed a
// rank and deleted its records, it can be dropped without updating its parity.
constexpr bool is_closed(Rank rank, uint32_t generation, uint32_t page_size) {
  return is_stripe(rank) || (capacity_of(rank) > page_size && generation_of(rank) < generation);
}
// A record group that is not sparse has at most a third more parity than its records need.
constexpr bool is_sparse(uint64_t records, uint64_t room) { return 4 * records < 3 * room; }

}  // namespace lhrs
