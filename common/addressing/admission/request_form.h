#pragma once

#include "common/base/bytes.h"
#include "common/base/result.h"
#include "proto/wire.pb.h"

namespace lhrs {

// Whether a request has a form that some right peer could send. What passes can be indexed and
// divided by without further checks; whether it fits the receiver's state is for that to say.
Status check_form(const pb::Request& request, const Parts& parts, uint32_t page_size);

// It has a seat for each position, each on another node; or none at all.
bool is_well_formed(const pb::View& view);

}  // namespace lhrs
