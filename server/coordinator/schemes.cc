#include "common/addressing/scheme_registry.h"
#include "server/coordinator/lhg/grouping_rules.h"
#include "server/coordinator/lhs/segment_rules.h"

namespace lhrs {

std::unique_ptr<SchemeRules> make_scheme_rules(const TermContext& term) {
  switch (scheme_of(term.map().settings())) {
    case SchemeKind::kLhg:
      return std::make_unique<GroupingRules>(term);
    case SchemeKind::kLhs:
      return std::make_unique<SegmentRules>();
    case SchemeKind::kLhrs:
      break;
  }
  return std::make_unique<SchemeRules>();
}

}  // namespace lhrs
