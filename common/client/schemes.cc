#include "common/client/lhg/grouping_io.h"
#include "common/client/lhs/segment_io.h"

namespace lhrs {

const RecordIo& record_io(const pb::Settings& settings, FileId file) {
  static const RecordIo plain;
  static const GroupingIo grouping;
  static const SegmentIo segments;
  switch (scheme_of(settings, file)) {
    case SchemeKind::kLhg:
      return grouping;
    case SchemeKind::kLhs:
      return segments;
    case SchemeKind::kLhrs:
      break;
  }
  return plain;
}

}  // namespace lhrs
