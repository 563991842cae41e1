#pragma once

#include <cstdint>

namespace lhrs {

// The newest format that this program knows: of daemons' folders, of volumes, and as the number of
// its protocol. It reads and speaks all earlier ones.
inline constexpr uint32_t kFormat = 2;

}  // namespace lhrs
