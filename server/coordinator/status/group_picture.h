#pragma once

#include <vector>

#include "common/base/ids.h"

namespace lhrs {

// A group as the status page draws it.
struct GroupPicture {
  enum class State : uint8_t { kInSync, kUnused, kMoving, kBuilding, kDown };
  struct Seat {
    uint32_t node = 0;
    State state{};
  };

  GroupId id;
  std::vector<Seat> seats;  // data buckets first
};

}  // namespace lhrs
